/* The sizes are the rungs of a ladder. Each has a miniature pool and a sample to match, so a larger
 * size costs no more than a small one. The top rung has never been full: once it is, one of twice
 * its size takes over its pages and its record. */
#include "cache/mrc/mrc_online.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/mrc/reuse.h"
#include "cache/mrc/working_set.h"

/* Sizes and sampling rates are powers of two, and are given by their exponents. */
enum {
	RUNGS_MAX = 8,
	SIZE_FIRST = 11, /* 8 MiB */
	SIZE_LAST = 32,	 /* 16 TiB */
	SIZE_RANGE = 10, /* from the lowest rung to the top */
	SLOTS_MOST = 11,
	SIZE_ROOMY =
		18, /* past it, the small rungs are going and the new ones get half the slots */
	THINNING_LEAST = 5, /* which bounds the cost of a read */
	LEVEL_SHIFT = 27,   /* a name has its hash's leading zeros above a fingerprint */
};

enum {
	TALLIES = 96,
	TALLY_READS = 1024,
	READS_MIN = 512,
	SPAN_MIN = 8192,
	SPANS_MAX = 4,
	SAMPLES_WANTED = 128,
	SAMPLES_MIN = 8,
};

/* Changes of a miss ratio. */
#define ALIKE 0.01
#define STILL_WARMING 0.04

#define RATE_SECONDS 10.0
#define RATE_STEP (100 * MILLISECOND)

_Static_assert(1 << SLOTS_MOST == MINIATURE_SLOTS_MAX, "the largest miniature");

struct signalled {
	struct miniature *pool;
	unsigned size, thinning;
};

/* Each sampled read counts for as many as it stands for. */
struct score {
	uint64_t reads, misses;
};

/* The totals at some moment. */
struct tally {
	uint64_t reads;
	struct score scores[RUNGS_MAX];
};

struct forecast {
	enum replace_policy policy;
	uint64_t local_pages;
	unsigned rung_count, tally_count;
	struct signalled rungs[RUNGS_MAX];
	struct tally tallies[TALLIES]; /* from the start to the present, closer towards the end */
	uint64_t began, faded_at;
	double faded_reads;
	struct working_set working_set;
};

double curve_at(const struct curve *curve, uint64_t pages)
{
	const struct curve_point *end = curve->points + curve->count, *high = curve->points + 1;
	while (high < end && high->pages < pages)
		high++;
	if (high >= end)
		return curve->count ? end[-1].miss_ratio : 1;
	const struct curve_point *low = high - 1;
	double part = (double)(pages - low->pages) / (double)(high->pages - low->pages);
	return low->miss_ratio + part * (high->miss_ratio - low->miss_ratio);
}

struct hit_curve hit_curve_of(const struct curve *curve, uint32_t span, double pool_pages)
{
	struct hit_curve out = { 0 };
	if (!curve->count)
		return out;
	out.span = span;
	out.unlimited = (uint16_t)((1 - curve_at(curve, UINT64_MAX)) * CURVE_ALL_HIT);
	for (unsigned i = 0; i < CURVE_POINTS; i++) {
		uint64_t pages = (uint64_t)(curve_fraction(i) * pool_pages);
		out.hits[i] = (uint16_t)((1 - curve_at(curve, pages)) * CURVE_ALL_HIT);
	}
	return out;
}

/* ---- The ladder ---- */

static uint64_t pages_of(const struct signalled *signalled)
{
	return (uint64_t)1 << signalled->size;
}

static uint32_t slots_of(const struct signalled *signalled)
{
	return 1U << (signalled->size - signalled->thinning);
}

static bool make_rung(struct signalled *signalled, unsigned size, enum replace_policy policy)
{
	signalled->size = size;
	signalled->thinning =
		(unsigned)max_u64(size - SLOTS_MOST + (size > SIZE_ROOMY), THINNING_LEAST);
	signalled->pool = miniature_create(slots_of(signalled), policy, size);
	return signalled->pool;
}

/* The lowest, if the ladder is long; else the first whose neighbours are closest together. */
static unsigned spare_rung(const struct forecast *forecast)
{
	const struct signalled *rungs = forecast->rungs;
	if (rungs[forecast->rung_count - 1].size - rungs[0].size >= SIZE_RANGE)
		return 0;
	unsigned spare = 1;
	for (unsigned i = 2; i + 1 < forecast->rung_count; i++)
		if (rungs[i + 1].size - rungs[i - 1].size <
		    rungs[spare + 1].size - rungs[spare - 1].size)
			spare = i;
	return spare;
}

/* The lowest rungs see the most reads, and say little once the data is far larger. */
static bool is_wasteful(const struct forecast *forecast, unsigned index)
{
	const struct signalled *signalled = &forecast->rungs[index];
	return index && index + 4 < forecast->rung_count && signalled->thinning == THINNING_LEAST &&
	       signalled[1].size - signalled[-1].size == 2;
}

static void remove_rung(struct forecast *forecast, unsigned index)
{
	size_t above = --forecast->rung_count - index;
	miniature_destroy(forecast->rungs[index].pool);
	memmove(&forecast->rungs[index], &forecast->rungs[index + 1],
		above * sizeof(struct signalled));
	for (unsigned i = 0; i < forecast->tally_count; i++) {
		struct score *score = &forecast->tallies[i].scores[index];
		memmove(score, score + 1, above * sizeof(*score));
	}
}

static void add_rung(struct forecast *forecast)
{
	unsigned spare = spare_rung(forecast);
	if (forecast->rung_count == RUNGS_MAX || is_wasteful(forecast, spare))
		remove_rung(forecast, spare);
	unsigned index = forecast->rung_count;
	struct signalled *signalled = &forecast->rungs[index], *below = signalled - 1;
	if (!make_rung(signalled, below->size + 1, forecast->policy))
		return;
	miniature_inherit(signalled->pool, below->pool, signalled->thinning << LEVEL_SHIFT);
	for (unsigned i = 0; i < forecast->tally_count; i++)
		forecast->tallies[i].scores[index] = forecast->tallies[i].scores[index - 1];
	forecast->rung_count++;
}

struct forecast *forecast_create(enum replace_policy policy, uint64_t now)
{
	struct forecast *forecast = calloc(1, sizeof(*forecast));
	if (!forecast)
		return NULL;
	forecast->policy = policy;
	forecast->began = forecast->faded_at = now;
	forecast->tally_count = 2;
	forecast->rung_count = 1;
	if (!working_set_init(&forecast->working_set) &&
	    make_rung(forecast->rungs, SIZE_FIRST, policy))
		return forecast;
	forecast_destroy(forecast);
	return NULL;
}

void forecast_destroy(struct forecast *forecast)
{
	if (!forecast)
		return;
	for (unsigned i = 0; i < forecast->rung_count; i++)
		miniature_destroy(forecast->rungs[i].pool);
	working_set_destroy(&forecast->working_set);
	free(forecast);
}

uint64_t forecast_limit(const struct forecast *forecast)
{
	return max_u64(forecast->working_set.limit, SAMPLE_ALL >> forecast->rungs[0].thinning);
}

void forecast_use(struct forecast *forecast, uint64_t hash, const struct use *use)
{
	working_set_use(&forecast->working_set, hash, use->write);
	unsigned level = (unsigned)__builtin_clzll(hash | (uint64_t)1 << 32);
	struct miniature_use small = {
		.name = level << LEVEL_SHIFT | (uint32_t)(mix64(hash) >> (64 - LEVEL_SHIFT)),
		.offer = use->offer,
		.write = use->write,
		.exclusive = use->exclusive,
	};
	forecast->local_pages = use->exclusive ? use->local_pages : 0;
	struct score *score = forecast->tallies[forecast->tally_count - 1].scores;
	const struct signalled *top = &forecast->rungs[forecast->rung_count - 1];
	for (const struct signalled *signalled = forecast->rungs; signalled <= top;
	     signalled++, score++) {
		if (level < signalled->thinning)
			return;
		small.local =
			(uint32_t)min_u64(use->local_pages >> signalled->thinning, UINT32_MAX);
		bool hit = miniature_use(signalled->pool, &small);
		uint64_t weight = use->write ? 0 : (uint64_t)1 << signalled->thinning;
		score->reads += weight;
		score->misses += hit ? 0 : weight;
	}
	if (miniature_held(top->pool) == slots_of(top) && top->size < SIZE_LAST)
		add_rung(forecast);
}

/* ---- The record ---- */

static const struct tally *present(const struct forecast *forecast)
{
	return &forecast->tallies[forecast->tally_count - 1];
}

/* What a rung made of a stretch of reads. */
struct outcome {
	double samples, miss_ratio;
};

static void score_before(const struct forecast *forecast, unsigned signalled, uint64_t ago,
			 double *reads, double *misses)
{
	const struct tally *late = present(forecast);
	uint64_t then = late->reads - ago;
	while (ago && late[-1].reads > then)
		late--;
	const struct tally *early = late - 1;
	double part =
		ago ? (double)(then - early->reads) / (double)(late->reads - early->reads) : 1;
	struct score from = early->scores[signalled], to = late->scores[signalled];
	*reads = (double)from.reads + part * (double)(to.reads - from.reads);
	*misses = (double)from.misses + part * (double)(to.misses - from.misses);
}

/* The stretch began and ended that many reads ago. Where its sample is further from the expected
 * size than chance explains, hot pages are in it or missing from it, and those hit. */
static struct outcome outcome_of(const struct forecast *forecast, unsigned signalled,
				 uint64_t began, uint64_t ended)
{
	double reads[2], misses[2], weight = exp2(forecast->rungs[signalled].thinning);
	score_before(forecast, signalled, began, &reads[0], &misses[0]);
	score_before(forecast, signalled, ended, &reads[1], &misses[1]);
	double expected = (double)(began - ended) / weight, chance = 2 * sqrt(expected);
	double samples = (reads[1] - reads[0]) / weight;
	samples = fmin(fmax(samples, expected - chance), expected + chance);
	return (struct outcome){ samples,
				 samples > 0 ? fmin((misses[1] - misses[0]) / weight / samples, 1)
					     : 1 };
}

/* The sample of distances may have been thinned for a data set that is no longer read. */
static void notice_shrinking(struct forecast *forecast)
{
	for (unsigned i = 0; i < forecast->rung_count; i++) {
		uint64_t pages = pages_of(&forecast->rungs[i]);
		if (present(forecast)->reads < SPANS_MAX * pages)
			return;
		struct outcome outcome = outcome_of(forecast, i, SPANS_MAX * pages, 0);
		if (outcome.miss_ratio <= 1 - WORKING_SET_SHARE) {
			working_set_shrank(&forecast->working_set, pages + forecast->local_pages);
			return;
		}
	}
}

/* Between two tallies, the share of the reads that no pool would have had. */
static double floor_between(const struct forecast *forecast, const struct tally *early)
{
	struct score from = early[0].scores[forecast->rung_count - 1];
	struct score to = early[1].scores[forecast->rung_count - 1];
	return (double)(to.misses - from.misses) / (double)max_u64(to.reads - from.reads, 1);
}

/* Gives up the tally whose loss leaves the smallest gap for its age. One that marks the end of a
 * first pass is worth more. */
static void thin_tallies(struct forecast *forecast)
{
	struct tally *last = &forecast->tallies[--forecast->tally_count], *spare = last - 1;
	double least = INFINITY;
	for (struct tally *at = forecast->tallies + 1; at < last; at++) {
		double gap = (double)(at[1].reads - at[-1].reads) /
			     (double)(last->reads - at->reads + 1);
		gap *= 1 + 16 * fabs(floor_between(forecast, at) - floor_between(forecast, at - 1));
		if (gap < least) {
			least = gap;
			spare = at;
		}
	}
	memmove(spare, spare + 1, (size_t)(last - spare) * sizeof(*spare));
}

static double fading(uint64_t since, uint64_t now)
{
	return exp(-(double)(max_u64(now, since) - since) / (double)SECOND / RATE_SECONDS);
}

void forecast_count(struct forecast *forecast, uint64_t reads, uint64_t now)
{
	if (now >= forecast->faded_at + RATE_STEP) {
		forecast->faded_reads *= fading(forecast->faded_at, now);
		forecast->faded_at = now;
	}
	forecast->faded_reads += (double)reads;

	struct tally *tally = &forecast->tallies[forecast->tally_count - 1];
	tally->reads += reads;
	if (tally->reads - tally[-1].reads < TALLY_READS)
		return;
	notice_shrinking(forecast);
	if (forecast->tally_count == TALLIES)
		thin_tallies(forecast);
	forecast->tallies[forecast->tally_count] = *present(forecast);
	forecast->tally_count++;
}

/* ---- The curve ---- */

/* How far a rung's miss ratio in the latest reads is from that in the `span` before those, beyond
 * what chance explains. */
static double change_in(const struct forecast *forecast, unsigned signalled, uint64_t latest,
			uint64_t span)
{
	struct outcome late = outcome_of(forecast, signalled, latest, 0);
	struct outcome early = outcome_of(forecast, signalled, latest + span, latest);
	if (late.samples < SAMPLES_MIN || early.samples < SAMPLES_MIN)
		return 0;
	double mean = (late.miss_ratio + early.miss_ratio) / 2;
	double chance = 3 * sqrt(mean * (1 - mean) * (1 / late.samples + 1 / early.samples));
	return fabs(late.miss_ratio - early.miss_ratio) - chance;
}

/* Whether first touches, which are all that the top rung misses, are still dying away. */
static bool is_warming(const struct forecast *forecast, uint64_t span)
{
	unsigned top = forecast->rung_count - 1;
	if (outcome_of(forecast, top, span / 2, 0).miss_ratio > STILL_WARMING)
		return change_in(forecast, top, span, span) > ALIKE;
	return change_in(forecast, top, span / 2, span / 2) > STILL_WARMING;
}

/* How many of the latest reads to go by. A pool hits in one part of a loop and misses in another,
 * so it is whole turns of the working set, as many as were alike. While the pools are warming, it
 * is half of one. */
static uint64_t window_of(const struct forecast *forecast, uint64_t working_set)
{
	uint64_t most = present(forecast)->reads / 2;
	uint64_t span = working_set ? working_set * (SPAN_MIN / working_set + 1) : SPAN_MIN;
	span = min_u64(span, most);
	if (is_warming(forecast, span))
		return span / 2;
	uint64_t window = span;
	for (; window + span <= min_u64(most, SPANS_MAX * span); window += span)
		for (unsigned i = 0; i < forecast->rung_count; i++)
			if (change_in(forecast, i, window, span) > ALIKE)
				return window;
	return window;
}

/* More room never costs hits, so neighbours that say otherwise are averaged. */
static void level_rises(struct curve_point *points, const double *weights, unsigned count)
{
	for (unsigned last = 1; last < count; last++) {
		double weight = weights[last], sum = weight * points[last].miss_ratio;
		unsigned first = last;
		for (; first && points[first - 1].miss_ratio < sum / weight; first--) {
			weight += weights[first - 1];
			sum += weights[first - 1] * points[first - 1].miss_ratio;
		}
		for (unsigned i = first; i <= last; i++)
			points[i].miss_ratio = sum / weight;
	}
}

/* A rung whose sample is too thin for the window looks further back, and counts for less. */
static void plot_rungs(const struct forecast *forecast, struct curve *curve)
{
	double weights[RUNGS_MAX];
	unsigned count = 0;
	for (unsigned i = 0; i < forecast->rung_count; i++) {
		const struct signalled *signalled = &forecast->rungs[i];
		uint64_t enough =
			min_u64((uint64_t)SAMPLES_WANTED << signalled->thinning, curve->reads / 2);
		uint64_t windows = max_u64(enough / max_u64(curve->recent_reads, 1), 1);
		struct outcome outcome = outcome_of(forecast, i, windows * curve->recent_reads, 0);
		if (outcome.samples < SAMPLES_MIN)
			continue;
		weights[count] = outcome.samples / (double)windows;
		curve->points[++count] =
			(struct curve_point){ pages_of(signalled), outcome.miss_ratio };
	}
	level_rises(curve->points + 1, weights, count);
	curve->points[0] = (struct curve_point){ 0, 1 };
	curve->count = count ? count + 1 : 0;
}

/* Adds a point for an LRU distance. The distances say how much of the drop between its neighbours
 * comes before it. The other policies do at least as well as a straight line, even where LRU falls
 * off a cliff. */
static void plot_bend(const struct forecast *forecast, struct curve *curve, uint64_t distance)
{
	const struct working_set *set = &forecast->working_set;
	uint64_t local = forecast->local_pages, pages = max_u64(distance, local) - local;
	struct curve_point *end = curve->points + curve->count, *high = curve->points;
	while (high < end && high->pages < pages)
		high++;
	if (high == end || high->pages == pages)
		return;
	const struct curve_point *low = high - 1;
	double from = working_set_share(set, low->pages + local);
	double to = working_set_share(set, high->pages + local);
	double part = to > from ? (working_set_share(set, distance) - from) / (to - from) : 0;
	struct curve_point bend = { pages,
				    low->miss_ratio + part * (high->miss_ratio - low->miss_ratio) };
	if (forecast->policy != REPLACE_LRU && bend.miss_ratio >= curve_at(curve, pages))
		return;
	memmove(high + 1, high, (size_t)(end - high) * sizeof(*high));
	*high = bend;
	curve->count++;
}

void forecast_curve(const struct forecast *forecast, uint64_t now, struct curve *out)
{
	double seconds = RATE_SECONDS * (1 - fading(forecast->began, now));
	*out = (struct curve){
		.reads = present(forecast)->reads,
		.working_set = working_set_pages(&forecast->working_set, WORKING_SET_SHARE),
		.reads_per_second = forecast->faded_reads * fading(forecast->faded_at, now) /
				    fmax(seconds, 0.1),
	};
	if (out->reads < READS_MIN)
		return;
	out->recent_reads = window_of(forecast, out->working_set);
	plot_rungs(forecast, out);
	plot_bend(forecast, out, out->working_set);
	if (forecast->policy == REPLACE_MRU)
		return;
	const struct working_set *set = &forecast->working_set;
	uint64_t first_hits = working_set_pages(set, 1 - WORKING_SET_SHARE);
	plot_bend(forecast, out, first_hits - (first_hits > 0));
	for (unsigned tenths = 1; tenths < 10; tenths++)
		plot_bend(forecast, out, working_set_pages(set, tenths / 10.0));
}

/* The sizes are the rungs of a ladder. Each has a mini_sim and a sample to match, so a larger
 * size costs no more than a small one. The top rung has never been full: once it is, one of twice
 * its size takes over its pages and its scores. */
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
	SNAPSHOTS = 96,
	SNAPSHOT_READS = 1024,
	READS_MIN = 512,
	SPAN_MIN = 8192,
	SPANS_MAX = 4,
	SAMPLES_MIN = 8,
};

/* Two miss ratios this close are taken to be of one workload. */
#define ALIKE 0.01

#define RATE_SECONDS 10.0
#define RATE_STEP (100 * MILLISECOND)

_Static_assert(1 << SLOTS_MOST == MINI_SIM_SLOTS_MAX, "the largest mini_sim");

struct rung {
	struct mini_sim *pool;
	unsigned size, thinning;
};

/* Each sampled read counts for as many as it stands for. */
struct rung_score {
	uint64_t reads, misses;
};

/* The totals at some moment. */
struct mrc_snapshot {
	uint64_t reads;
	struct rung_score scores[RUNGS_MAX];
};

struct mrc_online {
	enum replace_policy policy;
	uint64_t local_pages;
	unsigned rung_count, snapshot_count;
	struct rung rungs[RUNGS_MAX];
	struct mrc_snapshot
		snapshots[SNAPSHOTS]; /* from the start to the present, closer towards the end */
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

static uint64_t pages_of(const struct rung *rung)
{
	return (uint64_t)1 << rung->size;
}

static uint32_t slots_of(const struct rung *rung)
{
	return 1U << (rung->size - rung->thinning);
}

static bool make_rung(struct rung *rung, unsigned size, enum replace_policy policy)
{
	rung->size = size;
	rung->thinning = (unsigned)max_u64(size - SLOTS_MOST + (size > SIZE_ROOMY), THINNING_LEAST);
	rung->pool = mini_sim_create(slots_of(rung), policy, size);
	return rung->pool;
}

/* The lowest, if the ladder is long; else the first whose neighbours are closest together. */
static unsigned spare_rung(const struct mrc_online *mrc)
{
	const struct rung *rungs = mrc->rungs;
	if (rungs[mrc->rung_count - 1].size - rungs[0].size >= SIZE_RANGE)
		return 0;
	unsigned spare = 1;
	for (unsigned i = 2; i + 1 < mrc->rung_count; i++)
		if (rungs[i + 1].size - rungs[i - 1].size <
		    rungs[spare + 1].size - rungs[spare - 1].size)
			spare = i;
	return spare;
}

/* The lowest rungs see the most reads, and say little once the data is far larger. */
static bool is_wasteful(const struct mrc_online *mrc, unsigned index)
{
	const struct rung *rung = &mrc->rungs[index];
	return index && index + 4 < mrc->rung_count && rung->thinning == THINNING_LEAST &&
	       rung[1].size - rung[-1].size == 2;
}

static void remove_rung(struct mrc_online *mrc, unsigned index)
{
	size_t above = --mrc->rung_count - index;
	mini_sim_destroy(mrc->rungs[index].pool);
	memmove(&mrc->rungs[index], &mrc->rungs[index + 1], above * sizeof(struct rung));
	for (unsigned i = 0; i < mrc->snapshot_count; i++) {
		struct rung_score *score = &mrc->snapshots[i].scores[index];
		memmove(score, score + 1, above * sizeof(*score));
	}
}

static void add_rung(struct mrc_online *mrc)
{
	unsigned spare = spare_rung(mrc);
	if (mrc->rung_count == RUNGS_MAX || is_wasteful(mrc, spare))
		remove_rung(mrc, spare);
	unsigned index = mrc->rung_count;
	struct rung *rung = &mrc->rungs[index], *below = rung - 1;
	if (!make_rung(rung, below->size + 1, mrc->policy))
		return;
	mini_sim_inherit(rung->pool, below->pool, rung->thinning << LEVEL_SHIFT);
	for (unsigned i = 0; i < mrc->snapshot_count; i++)
		mrc->snapshots[i].scores[index] = mrc->snapshots[i].scores[index - 1];
	mrc->rung_count++;
}

struct mrc_online *mrc_online_create(enum replace_policy policy, uint64_t now)
{
	struct mrc_online *mrc = calloc(1, sizeof(*mrc));
	if (!mrc)
		return NULL;
	mrc->policy = policy;
	mrc->began = mrc->faded_at = now;
	mrc->snapshot_count = 2;
	mrc->rung_count = 1;
	if (!working_set_init(&mrc->working_set) && make_rung(mrc->rungs, SIZE_FIRST, policy))
		return mrc;
	mrc_online_destroy(mrc);
	return NULL;
}

void mrc_online_destroy(struct mrc_online *mrc)
{
	if (!mrc)
		return;
	for (unsigned i = 0; i < mrc->rung_count; i++)
		mini_sim_destroy(mrc->rungs[i].pool);
	working_set_destroy(&mrc->working_set);
	free(mrc);
}

uint64_t mrc_online_limit(const struct mrc_online *mrc)
{
	return max_u64(mrc->working_set.limit, SAMPLE_ALL >> mrc->rungs[0].thinning);
}

void mrc_online_use(struct mrc_online *mrc, uint64_t hash, const struct page_use *use)
{
	working_set_use(&mrc->working_set, hash, use->write);
	unsigned level = (unsigned)__builtin_clzll(hash | (uint64_t)1 << 32);
	struct mini_sim_access small = {
		.name = level << LEVEL_SHIFT | (uint32_t)(mix64(hash) >> (64 - LEVEL_SHIFT)),
		.offer = use->offer,
		.write = use->write,
		.exclusive = use->exclusive,
	};
	mrc->local_pages = use->exclusive ? use->local_pages : 0;
	struct rung_score *score = mrc->snapshots[mrc->snapshot_count - 1].scores;
	const struct rung *top = &mrc->rungs[mrc->rung_count - 1];
	for (const struct rung *rung = mrc->rungs; rung <= top; rung++, score++) {
		if (level < rung->thinning)
			return;
		small.local = (uint32_t)min_u64(use->local_pages >> rung->thinning, UINT32_MAX);
		bool hit = mini_sim_use(rung->pool, &small);
		uint64_t weight = use->write ? 0 : (uint64_t)1 << rung->thinning;
		score->reads += weight;
		score->misses += hit ? 0 : weight;
	}
	if (mini_sim_held(top->pool) == slots_of(top) && top->size < SIZE_LAST)
		add_rung(mrc);
}

/* ---- Snapshots of the scores ---- */

static const struct mrc_snapshot *present(const struct mrc_online *mrc)
{
	return &mrc->snapshots[mrc->snapshot_count - 1];
}

/* What a rung made of a window of reads. */
struct rung_result {
	double samples, miss_ratio;
};

static void score_before(const struct mrc_online *mrc, unsigned rung, uint64_t ago, double *reads,
			 double *misses)
{
	const struct mrc_snapshot *late = present(mrc);
	uint64_t then = late->reads - ago;
	while (ago && late[-1].reads > then)
		late--;
	const struct mrc_snapshot *early = late - 1;
	double part =
		ago ? (double)(then - early->reads) / (double)(late->reads - early->reads) : 1;
	struct rung_score from = early->scores[rung], to = late->scores[rung];
	*reads = (double)from.reads + part * (double)(to.reads - from.reads);
	*misses = (double)from.misses + part * (double)(to.misses - from.misses);
}

/* The window began and ended that many reads ago. Where its sample is further from the expected
 * size than chance explains, hot pages are in it or missing from it, and those hit. */
static struct rung_result result_of(const struct mrc_online *mrc, unsigned rung, uint64_t began,
				    uint64_t ended)
{
	double reads[2], misses[2], weight = exp2(mrc->rungs[rung].thinning);
	score_before(mrc, rung, began, &reads[0], &misses[0]);
	score_before(mrc, rung, ended, &reads[1], &misses[1]);
	double expected = (double)(began - ended) / weight, chance = 2 * sqrt(expected);
	double samples = (reads[1] - reads[0]) / weight;
	samples = fmin(fmax(samples, expected - chance), expected + chance);
	return (struct rung_result){
		samples, samples > 0 ? fmin((misses[1] - misses[0]) / weight / samples, 1) : 1
	};
}

/* The sample of distances may have been thinned for a data set that is no longer read. */
static void notice_shrinking(struct mrc_online *mrc)
{
	for (unsigned i = 0; i < mrc->rung_count; i++) {
		uint64_t pages = pages_of(&mrc->rungs[i]);
		if (present(mrc)->reads < SPANS_MAX * pages)
			return;
		struct rung_result result = result_of(mrc, i, SPANS_MAX * pages, 0);
		if (result.miss_ratio <= 1 - WORKING_SET_SHARE) {
			working_set_shrank(&mrc->working_set, pages + mrc->local_pages);
			return;
		}
	}
}

/* Gives up the snapshot whose loss leaves the smallest gap for its age. */
static void thin_snapshots(struct mrc_online *mrc)
{
	struct mrc_snapshot *last = &mrc->snapshots[--mrc->snapshot_count], *spare = last - 1;
	double least = INFINITY;
	for (struct mrc_snapshot *at = mrc->snapshots + 1; at < last; at++) {
		double gap = (double)(at[1].reads - at[-1].reads) /
			     (double)(last->reads - at->reads + 1);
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

void mrc_online_count(struct mrc_online *mrc, uint64_t reads, uint64_t now)
{
	if (now >= mrc->faded_at + RATE_STEP) {
		mrc->faded_reads *= fading(mrc->faded_at, now);
		mrc->faded_at = now;
	}
	mrc->faded_reads += (double)reads;

	struct mrc_snapshot *snapshot = &mrc->snapshots[mrc->snapshot_count - 1];
	snapshot->reads += reads;
	if (snapshot->reads - snapshot[-1].reads < SNAPSHOT_READS)
		return;
	notice_shrinking(mrc);
	if (mrc->snapshot_count == SNAPSHOTS)
		thin_snapshots(mrc);
	mrc->snapshots[mrc->snapshot_count] = *present(mrc);
	mrc->snapshot_count++;
}

/* ---- The curve ---- */

/* How far a rung's miss ratio in the latest reads is from that in the `span` before those, beyond
 * what chance explains. */
static double change_in(const struct mrc_online *mrc, unsigned rung, uint64_t latest, uint64_t span)
{
	struct rung_result late = result_of(mrc, rung, latest, 0);
	struct rung_result early = result_of(mrc, rung, latest + span, latest);
	if (late.samples < SAMPLES_MIN || early.samples < SAMPLES_MIN)
		return 0;
	double mean = (late.miss_ratio + early.miss_ratio) / 2;
	double chance = 3 * sqrt(mean * (1 - mean) * (1 / late.samples + 1 / early.samples));
	return fabs(late.miss_ratio - early.miss_ratio) - chance;
}

/* How many of the latest reads to go by. A pool hits in one part of a loop and misses in another,
 * so it is whole turns of the working set, as many as were alike. */
static uint64_t window_of(const struct mrc_online *mrc, uint64_t working_set)
{
	uint64_t most = present(mrc)->reads / 2;
	uint64_t span = working_set ? working_set * (SPAN_MIN / working_set + 1) : SPAN_MIN;
	span = min_u64(span, most);
	uint64_t window = span;
	for (; window + span <= min_u64(most, SPANS_MAX * span); window += span)
		for (unsigned i = 0; i < mrc->rung_count; i++)
			if (change_in(mrc, i, window, span) > ALIKE)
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

/* A rung with a thinner sample counts for less. */
static void plot_rungs(const struct mrc_online *mrc, struct curve *curve)
{
	double weights[RUNGS_MAX];
	unsigned count = 0;
	for (unsigned i = 0; i < mrc->rung_count; i++) {
		struct rung_result result = result_of(mrc, i, curve->recent_reads, 0);
		if (result.samples < SAMPLES_MIN)
			continue;
		weights[count] = result.samples;
		curve->points[++count] =
			(struct curve_point){ pages_of(&mrc->rungs[i]), result.miss_ratio };
	}
	level_rises(curve->points + 1, weights, count);
	curve->points[0] = (struct curve_point){ 0, 1 };
	curve->count = count ? count + 1 : 0;
}

/* Adds a point for an LRU distance. The distances say how much of the drop between its neighbours
 * comes before it. The other policies do at least as well as a straight line, even where LRU falls
 * off a cliff. */
static void plot_bend(const struct mrc_online *mrc, struct curve *curve, uint64_t distance)
{
	const struct working_set *set = &mrc->working_set;
	uint64_t local = mrc->local_pages, pages = max_u64(distance, local) - local;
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
	if (mrc->policy != REPLACE_LRU && bend.miss_ratio >= curve_at(curve, pages))
		return;
	memmove(high + 1, high, (size_t)(end - high) * sizeof(*high));
	*high = bend;
	curve->count++;
}

void mrc_online_curve(const struct mrc_online *mrc, uint64_t now, struct curve *out)
{
	double seconds = RATE_SECONDS * (1 - fading(mrc->began, now));
	*out = (struct curve){
		.reads = present(mrc)->reads,
		.working_set = working_set_pages(&mrc->working_set, WORKING_SET_SHARE),
		.reads_per_second =
			mrc->faded_reads * fading(mrc->faded_at, now) / fmax(seconds, 0.1),
	};
	if (out->reads < READS_MIN)
		return;
	out->recent_reads = window_of(mrc, out->working_set);
	plot_rungs(mrc, out);
	plot_bend(mrc, out, out->working_set);
	if (mrc->policy == REPLACE_MRU)
		return;
	const struct working_set *set = &mrc->working_set;
	uint64_t first_hits = working_set_pages(set, 1 - WORKING_SET_SHARE);
	plot_bend(mrc, out, first_hits - (first_hits > 0));
	for (unsigned tenths = 1; tenths < 10; tenths++)
		plot_bend(mrc, out, working_set_pages(set, tenths / 10.0));
}

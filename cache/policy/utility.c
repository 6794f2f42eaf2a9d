#include "cache/policy/utility.h"

#include <math.h>

#include "base/clock.h"

#define HALF_LIFE (60 * SECOND)
/* A pace halves in this time, or in a turnover of the lender if that takes longer. */
#define PACE_HALF_LIFE (4 * SECOND)
/* A pace this far from the average is a job that has stopped or started, and is followed. */
#define CHANGE_OF_PACE 3.0
/* Misses are stated about once a second. */
#define MISSES_TELL_AFTER 3.0

/* A first pass over new data looks like a scan, so a curve with few repeats is not acted on
 * until the lender has had requests for several times its capacity. */
#define REPEATS_ENOUGH 0.75
#define PROBATION (600 * SECOND)
enum { PROBATION_CAPACITIES = 6 };

/* An honest curve is a sample and runs ahead of the pool, so it may promise this much too much. */
#define BENEFIT_OF_DOUBT 1.25
#define DOUBT_OF_READS 0.02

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

void appetite_saw(struct appetite *appetite, bool hit, struct moment now)
{
	if (!appetite->seen)
		appetite->first = now;
	appetite->seen = true;
	appetite->hits += hit;
	appetite->unstated += hit;
	appetite->offers += !hit;
	appetite->requests.count++;
}

/* The first point at or above the fraction, and how far that is from the point before to it. */
static unsigned locate(double fraction, double *part)
{
	unsigned point = 0;
	if (fraction > 1.0 / CURVE_STEPS)
		point = CURVE_FINE_POINTS - 1 + (unsigned)ceil(fmin(fraction, 1) * CURVE_STEPS);
	while (point < CURVE_FINE_POINTS && curve_fraction(point) < fraction)
		point++;
	double from = point ? curve_fraction(point - 1) : 0;
	*part = fmin((fraction - from) / (curve_fraction(point) - from), 1);
	return point;
}

double curve_between(const float *values, double fraction)
{
	double part;
	unsigned point = locate(fraction, &part);
	return part * values[point] + (point ? (1 - part) * values[point - 1] : 0);
}

static double claimed_hit_ratio(const struct hit_curve *curve, double pages)
{
	if (!curve->span)
		return 0;
	double part;
	unsigned point = locate(pages / curve->span, &part);
	double below = point ? curve->hits[point - 1] : 0;
	return (below + part * (curve->hits[point] - below)) / CURVE_ALL_HIT;
}

/* The curve that is held to its word is the one that was acted on, not the one that replaces it. */
void appetite_state(struct appetite *appetite, const struct hit_curve *curve, uint32_t reads,
		    uint64_t pages)
{
	appetite->reads += reads;
	appetite->misses.count += fmax(reads - appetite->unstated, 0);
	if (appetite->curve.span) {
		appetite->promised += reads * claimed_hit_ratio(&appetite->curve, (double)pages);
		appetite->delivered += appetite->unstated;
	}
	appetite->unstated = 0;
	appetite->curve = *curve;
	for (unsigned i = 1; i < CURVE_POINTS; i++)
		if (appetite->curve.hits[i] < appetite->curve.hits[i - 1])
			appetite->curve.hits[i] = appetite->curve.hits[i - 1];
}

static double faded(double count, double halvings)
{
	return count < 1e-3 ? 0 : count * exp2(-halvings);
}

static void fade_pace(struct pace *pace, double seconds, double halvings)
{
	*pace = (struct pace){ faded(pace->count, halvings),
			       faded(pace->seconds + seconds, halvings) };
}

void appetite_fade(struct appetite *appetite, uint64_t elapsed_ns, double turnover)
{
	double *counts[] = { &appetite->hits,	  &appetite->offers,	&appetite->reads,
			     &appetite->promised, &appetite->delivered, &appetite->unstated,
			     &appetite->seconds };
	double seconds = appetite->seen ? (double)elapsed_ns / (double)SECOND : 0;
	double halvings = (double)elapsed_ns / (double)HALF_LIFE;
	appetite->seconds += seconds;
	for (unsigned i = 0; i < sizeof(counts) / sizeof(counts[0]); i++)
		*counts[i] = faded(*counts[i], halvings);

	halvings = fmax(halvings, fmin((double)elapsed_ns / (double)PACE_HALF_LIFE, turnover));
	fade_pace(&appetite->requests, seconds, halvings);
	fade_pace(&appetite->misses, seconds, halvings);
}

/* What its average is to be multiplied by, if it has stopped or started since. */
static double trend(const struct appetite *appetite)
{
	double average = (appetite->hits + appetite->offers) / fmax(appetite->seconds, 1);
	double pace = appetite->requests.count / fmax(appetite->requests.seconds, 1);
	return average ? fmin(fmax(average, pace / CHANGE_OF_PACE), pace * CHANGE_OF_PACE) / average
		       : 0;
}

bool appetite_is_idle(const struct appetite *appetite)
{
	return trend(appetite) < 1;
}

double appetite_miss_rate(const struct appetite *appetite)
{
	const struct pace *misses = &appetite->misses;
	return misses->seconds < MISSES_TELL_AFTER ? 0 : misses->count / misses->seconds;
}

void appetite_forget_misses(struct appetite *appetite)
{
	appetite->misses = (struct pace){ 0 };
}

bool appetite_is_known(const struct appetite *appetite, uint64_t capacity, struct moment now)
{
	return appetite->curve.span && appetite->seen &&
	       (appetite->curve.unlimited >= REPEATS_ENOUGH * CURVE_ALL_HIT ||
		now.requests >= appetite->first.requests + PROBATION_CAPACITIES * capacity ||
		now.time >= appetite->first.time + PROBATION);
}

/* A page that was never offered could not have hit, whatever the curve says. */
static double believed_reads(const struct appetite *appetite)
{
	double most = claimed_hit_ratio(&appetite->curve, appetite->curve.span);
	double seen = BENEFIT_OF_DOUBT * (appetite->hits + appetite->offers);
	return appetite->reads * most > seen ? seen / most : appetite->reads;
}

double appetite_reads(const struct appetite *appetite)
{
	return believed_reads(appetite) * trend(appetite);
}

double appetite_rate(const struct appetite *appetite)
{
	return appetite_reads(appetite) / fmax(appetite->seconds, 1);
}

double appetite_hit_ratio(const struct appetite *appetite, double pages)
{
	double ratio = claimed_hit_ratio(&appetite->curve, pages);
	double reads = believed_reads(appetite);
	double promised = reads ? appetite->promised * reads / appetite->reads : 0;
	double excused = BENEFIT_OF_DOUBT * appetite->delivered + DOUBT_OF_READS * reads;
	return promised > excused ? ratio * excused / promised : ratio;
}

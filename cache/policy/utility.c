#include "cache/policy/utility.h"

#include <math.h>

#include "base/clock.h"

#define HALF_LIFE (60 * SECOND)
/* A rate halves in this time, or in a turnover of the lender if that takes longer. */
#define RATE_HALF_LIFE (4 * SECOND)
/* A rate this far from the average is a job that has stopped or started, and is followed. */
#define CHANGE_OF_RATE 3.0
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

void utility_note_request(struct utility *utility, bool hit, struct lender_time now)
{
	if (!utility->seen)
		utility->first = now;
	utility->seen = true;
	utility->hits += hit;
	utility->unstated += hit;
	utility->offers += !hit;
	utility->requests.count++;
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
void utility_take_statement(struct utility *utility, const struct hit_curve *curve, uint32_t reads,
			    uint64_t pages)
{
	utility->reads += reads;
	utility->misses.count += fmax(reads - utility->unstated, 0);
	if (utility->curve.span) {
		utility->promised += reads * claimed_hit_ratio(&utility->curve, (double)pages);
		utility->delivered += utility->unstated;
	}
	utility->unstated = 0;
	utility->curve = *curve;
	for (unsigned i = 1; i < CURVE_POINTS; i++)
		if (utility->curve.hits[i] < utility->curve.hits[i - 1])
			utility->curve.hits[i] = utility->curve.hits[i - 1];
}

static double faded(double count, double halvings)
{
	return count < 1e-3 ? 0 : count * exp2(-halvings);
}

static void fade_rate(struct fading_rate *rate, double seconds, double halvings)
{
	*rate = (struct fading_rate){ faded(rate->count, halvings),
				      faded(rate->seconds + seconds, halvings) };
}

void utility_fade(struct utility *utility, uint64_t elapsed_ns, double turnover)
{
	double *counts[] = { &utility->hits,	 &utility->offers,    &utility->reads,
			     &utility->promised, &utility->delivered, &utility->unstated,
			     &utility->seconds };
	double seconds = utility->seen ? (double)elapsed_ns / (double)SECOND : 0;
	double halvings = (double)elapsed_ns / (double)HALF_LIFE;
	utility->seconds += seconds;
	for (unsigned i = 0; i < sizeof(counts) / sizeof(counts[0]); i++)
		*counts[i] = faded(*counts[i], halvings);

	halvings = fmax(halvings, fmin((double)elapsed_ns / (double)RATE_HALF_LIFE, turnover));
	fade_rate(&utility->requests, seconds, halvings);
	fade_rate(&utility->misses, seconds, halvings);
}

/* What its average is to be multiplied by, if it has stopped or started since. */
static double trend(const struct utility *utility)
{
	double average = (utility->hits + utility->offers) / fmax(utility->seconds, 1);
	double rate = utility->requests.count / fmax(utility->requests.seconds, 1);
	return average ? fmin(fmax(average, rate / CHANGE_OF_RATE), rate * CHANGE_OF_RATE) / average
		       : 0;
}

bool utility_is_idle(const struct utility *utility)
{
	return trend(utility) < 1;
}

double utility_miss_rate(const struct utility *utility)
{
	const struct fading_rate *misses = &utility->misses;
	return misses->seconds < MISSES_TELL_AFTER ? 0 : misses->count / misses->seconds;
}

void utility_forget_misses(struct utility *utility)
{
	utility->misses = (struct fading_rate){ 0 };
}

bool utility_is_known(const struct utility *utility, uint64_t capacity, struct lender_time now)
{
	return utility->curve.span && utility->seen &&
	       (utility->curve.unlimited >= REPEATS_ENOUGH * CURVE_ALL_HIT ||
		now.requests >= utility->first.requests + PROBATION_CAPACITIES * capacity ||
		now.time >= utility->first.time + PROBATION);
}

/* A page that was never offered could not have hit, whatever the curve says. */
static double believed_reads(const struct utility *utility)
{
	double most = claimed_hit_ratio(&utility->curve, utility->curve.span);
	double seen = BENEFIT_OF_DOUBT * (utility->hits + utility->offers);
	return utility->reads * most > seen ? seen / most : utility->reads;
}

double utility_reads(const struct utility *utility)
{
	return believed_reads(utility) * trend(utility);
}

double utility_rate(const struct utility *utility)
{
	return utility_reads(utility) / fmax(utility->seconds, 1);
}

double utility_hit_ratio(const struct utility *utility, double pages)
{
	double ratio = claimed_hit_ratio(&utility->curve, pages);
	double reads = believed_reads(utility);
	double promised = reads ? utility->promised * reads / utility->reads : 0;
	double excused = BENEFIT_OF_DOUBT * utility->delivered + DOUBT_OF_READS * reads;
	return promised > excused ? ratio * excused / promised : ratio;
}

/* Memory goes first to the steepest stretch of any curve's concave hull, which sees past the flat
 * ground before a cliff. That is the best division, unless the memory runs out halfway up a cliff.
 * Then both ways out are searched: that bid gets no more than it reached, or no less. */
#include "cache/policy/partition.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cache/policy/utility.h"

/* Shares change only to save this part of the misses, and a page that moves costs this many. */
#define WORTH_MOVING 0.01
#define PRICE_OF_A_PAGE 0.5
/* Two curves are alike within this much of their hits, and this much of all reads. */
#define ALIKE_HITS 0.2
#define ALIKE_READS 0.04
#define ALIKE_RATES 1.7
/* Like bids get equal shares unless that loses this part of their hits, as it does at a cliff. */
#define PRICE_OF_EQUALITY 0.1
#define TINY 1e-9

enum { SEARCH_DEPTH = 5, SEARCHED_BIDS_MAX = 32, KINDS_MAX = 32, FITTING_ROUNDS = 8 };

struct stretch {
	double from, to, slope;
	unsigned bid;
};

struct seat {
	double least, most; /* as the search has narrowed them */
	double trial, best;
	unsigned kind;	/* the first bid that it is like, which may be itself */
	unsigned alike; /* for that first one: how many there are */
};

struct division {
	struct bid *bids;
	struct seat *seats;
	struct stretch *stretches;
	unsigned count;
	double whole, best_hits;
};

static double hits_at(const struct bid *bid, double share)
{
	return bid->weight * curve_between(bid->hits, share);
}

/* ---- Like bids ---- */

static bool have_like_curves(const struct bid *a, const struct bid *b)
{
	for (unsigned i = CURVE_POINTS; i--;)
		if (fabsf(a->hits[i] - b->hits[i]) >
		    ALIKE_READS + ALIKE_HITS * fmaxf(a->hits[i], b->hits[i]))
			return false;
	return true;
}

/* A program that waits for its reads speeds up as it hits more. So of two that are alike, the one
 * with more memory reads faster, but misses no faster. One that has earned its memory looks just
 * the same, so that it did is remembered. */
static bool outruns(const struct bid *a, const struct bid *b)
{
	if (a->weight <= ALIKE_RATES * b->weight || a->reads <= ALIKE_RATES * b->reads)
		return false;
	return b->idle || a->keen || (b->misses && a->misses > ALIKE_RATES * b->misses);
}

static bool are_alike(struct bid *a, struct bid *b)
{
	if (!have_like_curves(a, b))
		return false;
	a->keen |= outruns(a, b);
	b->keen |= outruns(b, a);
	return !outruns(a, b) && !outruns(b, a);
}

/* What parts like bids is noise, which would give all to one of them. So each gets their mean. */
static void merge_like_bids(struct division *division)
{
	struct bid *bids = division->bids;
	struct seat *seats = division->seats;
	unsigned kinds[KINDS_MAX], kind_count = 0;
	for (unsigned i = 0; i < division->count; i++) {
		unsigned k = 0;
		while (k < kind_count && !are_alike(&bids[kinds[k]], &bids[i]))
			k++;
		seats[i].kind = k < kind_count ? kinds[k] : i;
		if (k == kind_count && kind_count < KINDS_MAX)
			kinds[kind_count++] = i;
	}
	for (unsigned i = 0; i < division->count; i++) {
		struct bid *mean = &bids[seats[i].kind];
		float count = (float)++seats[seats[i].kind].alike;
		mean->weight += (bids[i].weight - mean->weight) / count;
		for (unsigned point = 0; point < CURVE_POINTS; point++)
			mean->hits[point] += (bids[i].hits[point] - mean->hits[point]) / count;
	}
	for (unsigned i = 0; i < division->count; i++) {
		bids[i].weight = bids[seats[i].kind].weight;
		memmove(bids[i].hits, bids[seats[i].kind].hits, sizeof(bids[i].hits));
	}
}

static double within(const struct bid *bid, double share)
{
	return fmax(bid->least, fmin(share, bid->most));
}

static void level_kind(struct division *division, unsigned kind)
{
	double total = 0, hits = 0;
	for (unsigned i = kind; i < division->count; i++) {
		if (division->seats[i].kind == kind) {
			total += division->bids[i].share;
			hits += hits_at(&division->bids[i], division->bids[i].share);
		}
	}
	double each = total / division->seats[kind].alike;
	if (division->seats[kind].alike * hits_at(&division->bids[kind], each) <
	    (1 - PRICE_OF_EQUALITY) * hits)
		return;
	for (unsigned i = kind; i < division->count; i++)
		if (division->seats[i].kind == kind && within(&division->bids[i], each) != each)
			return;
	for (unsigned i = kind; i < division->count; i++)
		if (division->seats[i].kind == kind)
			division->bids[i].share = each;
}

/* ---- The search ---- */

static double slope_of(const struct bid *bid, double from, double to)
{
	return (hits_at(bid, to) - hits_at(bid, from)) / (to - from);
}

static unsigned list_hull(const struct division *division, unsigned index, struct stretch *hull)
{
	const struct bid *bid = &division->bids[index];
	const struct seat *seat = &division->seats[index];
	unsigned count = 0;
	double at = seat->least;
	for (unsigned point = 0; point < CURVE_POINTS && at < seat->most; point++) {
		double to = fmin(curve_fraction(point), seat->most);
		if (to <= at + TINY)
			continue;
		while (count && slope_of(bid, at, to) >= hull[count - 1].slope)
			at = hull[--count].from;
		hull[count++] = (struct stretch){ at, to, slope_of(bid, at, to), index };
		at = to;
	}
	return count;
}

static int steepest_first(const void *a, const void *b)
{
	const struct stretch *x = a, *y = b;
	if (x->slope != y->slope)
		return x->slope > y->slope ? -1 : 1;
	return (x->bid > y->bid) - (x->bid < y->bid);
}

/* Sets each seat's trial. Returns the stretch in which the memory ran out; else its slope is 0. */
static struct stretch climb(struct division *division, double left)
{
	unsigned count = 0;
	for (unsigned i = 0; i < division->count; i++)
		count += list_hull(division, i, division->stretches + count);
	qsort(division->stretches, count, sizeof(*division->stretches), steepest_first);
	for (unsigned i = 0; i < count && division->stretches[i].slope > TINY; i++) {
		const struct stretch *stretch = &division->stretches[i];
		double step = fmin(stretch->to - stretch->from, left);
		division->seats[stretch->bid].trial = stretch->from + step;
		left -= step;
		if (left <= 0)
			return *stretch;
	}
	return (struct stretch){ 0 };
}

/* NOLINTNEXTLINE(misc-no-recursion): `depth` bounds it */
static void search(struct division *division, unsigned depth)
{
	double left = division->whole, hits = 0;
	for (unsigned i = 0; i < division->count; i++)
		left -= division->seats[i].trial = division->seats[i].least;
	if (left < -TINY)
		return;
	struct stretch last = climb(division, fmax(left, 0));
	for (unsigned i = 0; i < division->count; i++)
		hits += hits_at(&division->bids[i], division->seats[i].trial);
	if (hits > division->best_hits) {
		division->best_hits = hits;
		for (unsigned i = 0; i < division->count; i++)
			division->seats[i].best = division->seats[i].trial;
	}
	if (!last.slope || !depth)
		return;

	/* No division within these bounds beats the hull. */
	const struct bid *bid = &division->bids[last.bid];
	struct seat *seat = &division->seats[last.bid];
	double stop = seat->trial, least = seat->least, most = seat->most;
	double hull = hits_at(bid, last.from) + last.slope * (stop - last.from);
	if (hits + hull - hits_at(bid, stop) <= division->best_hits * 1.001)
		return;
	seat->most = stop;
	search(division, depth - 1);
	seat->most = most;
	seat->least = stop;
	search(division, depth - 1);
	seat->least = least;
}

/* Brings the shares within their bounds, and to the whole by even steps. */
static void fit(const struct division *division, double *shares)
{
	double left = division->whole;
	for (unsigned i = 0; i < division->count; i++)
		left -= shares[i] = within(&division->bids[i], shares[i]);
	for (unsigned round = 0; round < FITTING_ROUNDS && fabs(left) > TINY; round++) {
		unsigned takers = 0;
		for (unsigned i = 0; i < division->count; i++)
			takers += within(&division->bids[i], shares[i] + left) != shares[i];
		double each = takers ? left / takers : 0;
		for (unsigned i = 0; i < division->count; i++) {
			double share = within(&division->bids[i], shares[i] + each);
			left -= share - shares[i];
			shares[i] = share;
		}
	}
}

/* Curves and rates are noisy, and memory that changes hands starts empty. So the shares stay until
 * that has cost about as many hits as the move would. */
static bool is_worth_moving(const struct division *division, const double *kept, const double *best,
			    struct regret *regret)
{
	double gain = 0, misses = 0, moved = 0;
	for (unsigned i = 0; i < division->count; i++) {
		const struct bid *bid = &division->bids[i];
		gain += hits_at(bid, best[i]) - hits_at(bid, kept[i]);
		misses += bid->weight - hits_at(bid, best[i]);
		moved += fmax(best[i] - kept[i], 0);
	}
	regret->hits = fmax(regret->hits + (gain - WORTH_MOVING * misses) * regret->seconds, 0);
	if (regret->hits <= PRICE_OF_A_PAGE * moved * regret->capacity)
		return false;
	regret->hits = 0;
	return true;
}

/* What no curve has a use for is spread evenly, as room to grow in. */
static void settle(struct division *division, double *kept, double *best, struct regret *regret)
{
	for (unsigned i = 0; i < division->count; i++) {
		kept[i] = division->bids[i].share;
		best[i] = division->seats[i].best;
	}
	fit(division, kept);
	fit(division, best);
	const double *shares = is_worth_moving(division, kept, best, regret) ? best : kept;
	for (unsigned i = 0; i < division->count; i++)
		division->bids[i].share = shares[i];
}

int partition(struct bid *bids, unsigned count, double whole, struct regret *regret)
{
	if (!count)
		return 0;
	struct division division = {
		.bids = bids,
		.seats = calloc(count, sizeof(struct seat)),
		.stretches = calloc(count, CURVE_POINTS * sizeof(struct stretch)),
		.count = count,
		.whole = whole,
		.best_hits = -1,
	};
	double *shares = calloc(count, 2 * sizeof(double));
	int err = division.seats && division.stretches && shares ? 0 : -ENOMEM;
	if (!err) {
		for (unsigned i = 0; i < count; i++)
			division.seats[i] = (struct seat){ .least = bids[i].least,
							   .most = bids[i].most,
							   .best = bids[i].least };
		merge_like_bids(&division);
		search(&division, count <= SEARCHED_BIDS_MAX ? SEARCH_DEPTH : 0);
		settle(&division, shares, shares + count, regret);
		for (unsigned i = 0; i < count; i++)
			if (division.seats[i].alike > 1)
				level_kind(&division, i);
	}
	free(shares);
	free(division.seats);
	free(division.stretches);
	return err;
}

/* Memory goes first to the steepest stretch of any curve's concave hull, which sees past the flat
 * ground before a cliff. That is the best division, unless the memory runs out halfway up a cliff.
 * Then both ways out are searched: that bid gets no more than it reached, or no less. */
#include "cache/apportion.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cache/appetite.h"

/* Shares change only to save this part of the misses, since a moved chunk starts empty. */
#define WORTH_MOVING 0.01
/* Two curves are alike within this much of their hits, and this much of all reads. */
#define ALIKE_HITS 0.2
#define ALIKE_READS 0.04
#define ALIKE_RATES 2.0
/* Like bids get equal shares unless that loses this part of their hits, as it does at a cliff. */
#define PRICE_OF_EQUALITY 0.1
#define TINY 1e-9

enum { SEARCH_DEPTH = 5, SEARCHED_BIDS_MAX = 32, KINDS_MAX = 32 };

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

static double miss_rate(const struct bid *bid)
{
	return bid->weight - hits_at(bid, bid->held);
}

static bool are_near(double a, double b)
{
	return a <= ALIKE_RATES * b && b <= ALIKE_RATES * a;
}

/* A program that waits for its reads speeds up as it hits more. So of two that are alike, the one
 * with more memory reads faster, but misses no faster. */
static bool differ_only_by_luck(const struct bid *a, const struct bid *b)
{
	return a->weight > b->weight ? miss_rate(a) <= ALIKE_RATES * miss_rate(b)
				     : miss_rate(b) <= ALIKE_RATES * miss_rate(a);
}

static bool are_alike(const struct bid *a, const struct bid *b)
{
	for (unsigned i = CURVE_POINTS; i--;)
		if (fabsf(a->hits[i] - b->hits[i]) >
		    ALIKE_READS + ALIKE_HITS * fmaxf(a->hits[i], b->hits[i]))
			return false;
	return are_near(a->weight, b->weight) || are_near(a->reads, b->reads) ||
	       differ_only_by_luck(a, b);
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

/* What no curve has a use for is spread evenly, as room to grow in. */
static void spread_the_rest(struct division *division)
{
	double left = division->whole;
	for (unsigned i = 0; i < division->count; i++)
		left -= division->seats[i].best;
	for (unsigned round = 0; round < 4 && left > TINY; round++) {
		unsigned takers = 0;
		for (unsigned i = 0; i < division->count; i++)
			takers += division->seats[i].best < division->bids[i].most;
		double each = takers ? left / takers : 0;
		for (unsigned i = 0; i < division->count; i++) {
			struct seat *seat = &division->seats[i];
			double share = within(&division->bids[i], seat->best + each);
			left -= share - seat->best;
			seat->best = share;
		}
	}
}

static bool shares_can_stay(const struct division *division)
{
	double reads = 0, hits = 0, excess = 0;
	for (unsigned i = 0; i < division->count; i++) {
		const struct bid *bid = &division->bids[i];
		if (fabs(within(bid, bid->share) - bid->share) > TINY)
			return false;
		reads += bid->weight;
		hits += hits_at(bid, bid->share);
		excess += bid->share - division->seats[i].best;
	}
	return fabs(excess) <= 1e-6 &&
	       division->best_hits - hits <= WORTH_MOVING * (reads - division->best_hits) + TINY;
}

int apportion(struct bid *bids, unsigned count, double whole)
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
	int err = division.seats && division.stretches ? 0 : -ENOMEM;
	if (!err) {
		for (unsigned i = 0; i < count; i++)
			division.seats[i] = (struct seat){ .least = bids[i].least,
							   .most = bids[i].most,
							   .best = bids[i].least };
		merge_like_bids(&division);
		search(&division, count <= SEARCHED_BIDS_MAX ? SEARCH_DEPTH : 0);
		spread_the_rest(&division);
		bool stay = shares_can_stay(&division);
		for (unsigned i = 0; i < count && !stay; i++)
			bids[i].share = division.seats[i].best;
		for (unsigned i = 0; i < count; i++)
			if (division.seats[i].alike > 1)
				level_kind(&division, i);
	}
	free(division.seats);
	free(division.stretches);
	return err;
}

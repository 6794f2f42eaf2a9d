/* Memory goes first to the steepest segment of any curve's concave hull, which sees past the flat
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

enum { SEARCH_DEPTH = 5, SEARCHED_BIDS_MAX = 32, GROUPS_MAX = 32, FITTING_ROUNDS = 8 };

struct hull_segment {
	double from, to, slope;
	unsigned bid;
};

struct bid_search {
	double least, most; /* as the search has narrowed them */
	double trial, best;
	unsigned group; /* the first bid that it is like, which may be itself */
	unsigned alike; /* for that first one: how many there are */
};

struct partitioner {
	struct bid *bids;
	struct bid_search *searches;
	struct hull_segment *segments;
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
	return b->idle || a->faster || (b->misses && a->misses > ALIKE_RATES * b->misses);
}

static bool are_alike(struct bid *a, struct bid *b)
{
	if (!have_like_curves(a, b))
		return false;
	a->faster |= outruns(a, b);
	b->faster |= outruns(b, a);
	return !outruns(a, b) && !outruns(b, a);
}

/* What parts like bids is noise, which would give all to one of them. So each gets their mean. */
static void merge_like_bids(struct partitioner *all)
{
	struct bid *bids = all->bids;
	struct bid_search *searches = all->searches;
	unsigned groups[GROUPS_MAX], group_count = 0;
	for (unsigned i = 0; i < all->count; i++) {
		unsigned k = 0;
		while (k < group_count && !are_alike(&bids[groups[k]], &bids[i]))
			k++;
		searches[i].group = k < group_count ? groups[k] : i;
		if (k == group_count && group_count < GROUPS_MAX)
			groups[group_count++] = i;
	}
	for (unsigned i = 0; i < all->count; i++) {
		struct bid *mean = &bids[searches[i].group];
		float count = (float)++searches[searches[i].group].alike;
		mean->weight += (bids[i].weight - mean->weight) / count;
		for (unsigned point = 0; point < CURVE_POINTS; point++)
			mean->hits[point] += (bids[i].hits[point] - mean->hits[point]) / count;
	}
	for (unsigned i = 0; i < all->count; i++) {
		bids[i].weight = bids[searches[i].group].weight;
		memmove(bids[i].hits, bids[searches[i].group].hits, sizeof(bids[i].hits));
	}
}

static double within(const struct bid *bid, double share)
{
	return fmax(bid->least, fmin(share, bid->most));
}

static void level_group(struct partitioner *all, unsigned group)
{
	double total = 0, hits = 0;
	for (unsigned i = group; i < all->count; i++) {
		if (all->searches[i].group == group) {
			total += all->bids[i].share;
			hits += hits_at(&all->bids[i], all->bids[i].share);
		}
	}
	double each = total / all->searches[group].alike;
	if (all->searches[group].alike * hits_at(&all->bids[group], each) <
	    (1 - PRICE_OF_EQUALITY) * hits)
		return;
	for (unsigned i = group; i < all->count; i++)
		if (all->searches[i].group == group && within(&all->bids[i], each) != each)
			return;
	for (unsigned i = group; i < all->count; i++)
		if (all->searches[i].group == group)
			all->bids[i].share = each;
}

/* ---- The search ---- */

static double slope_of(const struct bid *bid, double from, double to)
{
	return (hits_at(bid, to) - hits_at(bid, from)) / (to - from);
}

static unsigned list_hull(const struct partitioner *all, unsigned index, struct hull_segment *hull)
{
	const struct bid *bid = &all->bids[index];
	const struct bid_search *at = &all->searches[index];
	unsigned count = 0;
	double from = at->least;
	for (unsigned point = 0; point < CURVE_POINTS && from < at->most; point++) {
		double to = fmin(curve_fraction(point), at->most);
		if (to <= from + TINY)
			continue;
		while (count && slope_of(bid, from, to) >= hull[count - 1].slope)
			from = hull[--count].from;
		hull[count++] = (struct hull_segment){ from, to, slope_of(bid, from, to), index };
		from = to;
	}
	return count;
}

static int steepest_first(const void *a, const void *b)
{
	const struct hull_segment *x = a, *y = b;
	if (x->slope != y->slope)
		return x->slope > y->slope ? -1 : 1;
	return (x->bid > y->bid) - (x->bid < y->bid);
}

/* Sets each bid's trial. Returns the segment in which the memory ran out; else its slope is 0. */
static struct hull_segment climb(struct partitioner *all, double left)
{
	unsigned count = 0;
	for (unsigned i = 0; i < all->count; i++)
		count += list_hull(all, i, all->segments + count);
	qsort(all->segments, count, sizeof(*all->segments), steepest_first);
	for (unsigned i = 0; i < count && all->segments[i].slope > TINY; i++) {
		const struct hull_segment *segment = &all->segments[i];
		double step = fmin(segment->to - segment->from, left);
		all->searches[segment->bid].trial = segment->from + step;
		left -= step;
		if (left <= 0)
			return *segment;
	}
	return (struct hull_segment){ 0 };
}

/* NOLINTNEXTLINE(misc-no-recursion): `depth` bounds it */
static void search(struct partitioner *all, unsigned depth)
{
	double left = all->whole, hits = 0;
	for (unsigned i = 0; i < all->count; i++)
		left -= all->searches[i].trial = all->searches[i].least;
	if (left < -TINY)
		return;
	struct hull_segment last = climb(all, fmax(left, 0));
	for (unsigned i = 0; i < all->count; i++)
		hits += hits_at(&all->bids[i], all->searches[i].trial);
	if (hits > all->best_hits) {
		all->best_hits = hits;
		for (unsigned i = 0; i < all->count; i++)
			all->searches[i].best = all->searches[i].trial;
	}
	if (!last.slope || !depth)
		return;

	/* No division within these bounds beats the hull. */
	const struct bid *bid = &all->bids[last.bid];
	struct bid_search *at = &all->searches[last.bid];
	double stop = at->trial, least = at->least, most = at->most;
	double hull = hits_at(bid, last.from) + last.slope * (stop - last.from);
	if (hits + hull - hits_at(bid, stop) <= all->best_hits * 1.001)
		return;
	at->most = stop;
	search(all, depth - 1);
	at->most = most;
	at->least = stop;
	search(all, depth - 1);
	at->least = least;
}

/* Brings the shares within their bounds, and to the whole by even steps. */
static void fit(const struct partitioner *all, double *shares)
{
	double left = all->whole;
	for (unsigned i = 0; i < all->count; i++)
		left -= shares[i] = within(&all->bids[i], shares[i]);
	for (unsigned round = 0; round < FITTING_ROUNDS && fabs(left) > TINY; round++) {
		unsigned takers = 0;
		for (unsigned i = 0; i < all->count; i++)
			takers += within(&all->bids[i], shares[i] + left) != shares[i];
		double each = takers ? left / takers : 0;
		for (unsigned i = 0; i < all->count; i++) {
			double share = within(&all->bids[i], shares[i] + each);
			left -= share - shares[i];
			shares[i] = share;
		}
	}
}

/* Curves and rates are noisy, and memory that changes hands starts empty. So the shares stay until
 * that has cost about as many hits as the move would. */
static bool is_worth_moving(const struct partitioner *all, const double *kept, const double *best,
			    struct regret *regret)
{
	double gain = 0, misses = 0, moved = 0;
	for (unsigned i = 0; i < all->count; i++) {
		const struct bid *bid = &all->bids[i];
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
static void settle(struct partitioner *all, double *kept, double *best, struct regret *regret)
{
	for (unsigned i = 0; i < all->count; i++) {
		kept[i] = all->bids[i].share;
		best[i] = all->searches[i].best;
	}
	fit(all, kept);
	fit(all, best);
	const double *shares = is_worth_moving(all, kept, best, regret) ? best : kept;
	for (unsigned i = 0; i < all->count; i++)
		all->bids[i].share = shares[i];
}

int partition(struct bid *bids, unsigned count, double whole, struct regret *regret)
{
	if (!count)
		return 0;
	struct partitioner all = {
		.bids = bids,
		.searches = calloc(count, sizeof(struct bid_search)),
		.segments = calloc(count, CURVE_POINTS * sizeof(struct hull_segment)),
		.count = count,
		.whole = whole,
		.best_hits = -1,
	};
	double *shares = calloc(count, 2 * sizeof(double));
	int err = all.searches && all.segments && shares ? 0 : -ENOMEM;
	if (!err) {
		for (unsigned i = 0; i < count; i++)
			all.searches[i] = (struct bid_search){ .least = bids[i].least,
							       .most = bids[i].most,
							       .best = bids[i].least };
		merge_like_bids(&all);
		search(&all, count <= SEARCHED_BIDS_MAX ? SEARCH_DEPTH : 0);
		settle(&all, shares, shares + count, regret);
		for (unsigned i = 0; i < count; i++)
			if (all.searches[i].alike > 1)
				level_group(&all, i);
	}
	free(shares);
	free(all.searches);
	free(all.segments);
	return err;
}

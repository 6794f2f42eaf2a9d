/* A sample of the pages, picked by hash, has the same curve at a smaller scale (Waldspurger et al.,
 * SHARDS, FAST 2015), and thinning it as pages come keeps its memory fixed. One sample is blind to
 * short distances, though, and a hot page weighs on it by being in or out. So there are three
 * tiers: the latest pages in full, a sample that reaches back further, and a thinner one that
 * reaches back to the start. A read counts in the first tier that finds it, and each tier is scaled
 * to the reads that the one before is known to have passed on. Exact mode is a first tier that
 * grows. */
#include "cache/mrc/reuse.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "cache/mrc/lru_stack.h"
#include "cache/mrc/sample.h"

enum {
	TIERS = 3,
	NEAR_ROOM = 8192,
	MIDDLE_ROOM = 8192,
	FAR_ROOM = 28672,
	EXACT_ROOM_FIRST = 4096,
};

struct tier {
	struct lru_stack stack;
	uint64_t limit;	 /* of the hashes in its sample */
	double weight;	 /* the reads that one of its own stands for */
	double shortest; /* any shorter distance would have been found by the tier before */
	double offered, passed_on;
	double *found; /* by distance in the first tier, by bucket in the others */
	uint32_t bucket_count;
};

struct reuse {
	uint32_t pages_max; /* 0 if sampled */
	unsigned tier_count;
	struct tier tiers[TIERS];
};

static uint64_t bucket_start(unsigned tier, uint32_t bucket)
{
	return tier ? distance_from(bucket) : bucket;
}

static int tier_grow(struct tier *tier, uint32_t room, uint32_t buckets)
{
	double *found = realloc(tier->found, buckets * sizeof(*found));
	if (!found)
		return -ENOMEM;
	memset(found + tier->bucket_count, 0, (buckets - tier->bucket_count) * sizeof(*found));
	tier->found = found;
	tier->bucket_count = buckets;
	return lru_stack_grow(&tier->stack, room);
}

static struct reuse *create(uint32_t pages_max, const uint32_t *rooms, unsigned tier_count)
{
	struct reuse *reuse = calloc(1, sizeof(*reuse));
	if (!reuse)
		return NULL;
	reuse->pages_max = pages_max;
	reuse->tier_count = tier_count;
	for (unsigned i = 0; i < tier_count; i++) {
		reuse->tiers[i] = (struct tier){ .limit = SAMPLE_ALL, .weight = 1 };
		if (tier_grow(&reuse->tiers[i], rooms[i], i ? DISTANCE_BUCKETS : rooms[i])) {
			reuse_destroy(reuse);
			return NULL;
		}
	}
	return reuse;
}

struct reuse *reuse_create_exact(uint32_t pages_max)
{
	uint32_t room = (uint32_t)min_u64(pages_max, EXACT_ROOM_FIRST);
	return create(pages_max, &room, 1);
}

struct reuse *reuse_create_sampled(void)
{
	return create(0, (const uint32_t[]){ NEAR_ROOM, MIDDLE_ROOM, FAR_ROOM }, TIERS);
}

void reuse_destroy(struct reuse *reuse)
{
	for (unsigned i = 0; reuse && i < reuse->tier_count; i++) {
		lru_stack_destroy(&reuse->tiers[i].stack);
		free(reuse->tiers[i].found);
	}
	free(reuse);
}

/* ---- Reading ---- */

static void thin(struct tier *tier, uint64_t limit)
{
	tier->limit = limit;
	tier->weight = sample_weight(limit);
	lru_stack_keep(&tier->stack, UINT32_MAX, limit);
}

/* The middle tier's rate lies halfway, by ratio, between those of the other two. */
static void thin_samples(struct reuse *reuse)
{
	struct tier *middle = &reuse->tiers[1], *far = &reuse->tiers[2];
	while (far->stack.count == far->stack.room)
		thin(far, far->limit - far->limit / 16 - 1);
	thin(middle, (uint64_t)(0x1p64 / sqrt(far->weight)));
}

static int make_room(struct reuse *reuse, unsigned index)
{
	struct tier *tier = &reuse->tiers[index];
	uint32_t room = tier->stack.room;
	if (reuse->pages_max) {
		uint32_t grown = (uint32_t)min_u64(2 * (uint64_t)room, reuse->pages_max);
		return grown == room ? -ENOSPC : tier_grow(tier, grown, grown);
	}
	if (index == TIERS - 1) {
		thin_samples(reuse);
	} else {
		lru_stack_keep(&tier->stack, room - room / 4, SAMPLE_ALL);
		tier[1].shortest = tier->stack.count * tier->weight;
	}
	return 0;
}

int reuse_read(struct reuse *reuse, uint64_t page)
{
	uint64_t hash = sample_hash(page);
	bool found = false;
	for (unsigned i = 0; i < reuse->tier_count && hash <= reuse->tiers[i].limit; i++) {
		struct tier *tier = &reuse->tiers[i];
		int err = tier->stack.count == tier->stack.room ? make_room(reuse, i) : 0;
		if (err || hash > tier->limit)
			return err;
		uint32_t depth = lru_stack_touch(&tier->stack, hash);
		if (found)
			continue;
		tier->offered += tier->weight;
		found = depth != LRU_STACK_NEW;
		if (!found)
			tier->passed_on += tier->weight;
		else if (!i)
			tier->found[depth]++;
		else
			tier->found[distance_bucket(fmax(depth * tier->weight, tier->shortest))] +=
				tier->weight;
	}
	return 0;
}

/* ---- Results ---- */

/* Sets what each tier's counts are to be multiplied by, and returns the first touches. */
static double scale_tiers(const struct reuse *reuse, double scales[TIERS])
{
	double left = reuse->tiers[0].offered;
	for (unsigned i = 0; i < reuse->tier_count; i++) {
		const struct tier *tier = &reuse->tiers[i];
		scales[i] = tier->offered > 0 ? left / tier->offered : 0;
		if (tier->offered > 0)
			left = tier->passed_on * scales[i];
	}
	return left;
}

/* A walk up the sizes. */
struct reuse_walk {
	double scales[TIERS];
	uint32_t buckets[TIERS]; /* the first that is not yet in `hits` */
	double hits;
};

static double hits_at(const struct reuse *reuse, struct reuse_walk *walk, uint64_t pages)
{
	double partly = 0;
	for (unsigned i = 0; i < reuse->tier_count; i++) {
		const struct tier *tier = &reuse->tiers[i];
		for (uint32_t *at = &walk->buckets[i]; *at < tier->bucket_count; ++*at) {
			uint64_t start = bucket_start(i, *at), end = bucket_start(i, *at + 1);
			double found = tier->found[*at] * walk->scales[i];
			if (end > pages) {
				partly += found * (double)(pages - start) / (double)(end - start);
				break;
			}
			walk->hits += found;
		}
	}
	return walk->hits + partly;
}

void reuse_misses(const struct reuse *reuse, const uint64_t *pages, unsigned count, double *misses)
{
	struct reuse_walk walk = { 0 };
	double least = scale_tiers(reuse, walk.scales);
	for (unsigned i = 0; i < count; i++)
		misses[i] = fmax(reuse->tiers[0].offered - hits_at(reuse, &walk, pages[i]), least);
}

/* The smallest pool with this many hits. Steps that would overshoot are not taken. */
static uint64_t pages_for(const struct reuse *reuse, struct reuse_walk walk, double hits)
{
	uint64_t short_of = 0;
	for (uint64_t step = (uint64_t)1 << (DISTANCE_BITS - 1); step; step /= 2) {
		struct reuse_walk tried = walk;
		if (step > reuse->tiers[0].stack.count && reuse->pages_max)
			continue;
		if (hits_at(reuse, &tried, short_of + step) < hits) {
			short_of += step;
			walk = tried;
		}
	}
	return short_of + 1;
}

struct reuse_summary reuse_summary(const struct reuse *reuse)
{
	struct reuse_walk walk = { 0 };
	struct reuse_summary summary = {
		.reads = (uint64_t)reuse->tiers[0].offered,
		.first_touches = (uint64_t)round(scale_tiers(reuse, walk.scales)),
		.bytes = sizeof(*reuse),
		.exact = reuse->pages_max,
	};
	if (summary.reads > summary.first_touches)
		summary.working_set = pages_for(
			reuse, walk,
			WORKING_SET_SHARE * (double)(summary.reads - summary.first_touches));
	for (const struct tier *tier = reuse->tiers; tier < reuse->tiers + reuse->tier_count;
	     tier++)
		summary.bytes +=
			lru_stack_bytes(&tier->stack) + tier->bucket_count * sizeof(double);
	return summary;
}

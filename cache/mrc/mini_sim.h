/* cache/mrc/mini_sim.h: a pool of a few slots under the shipped replacement policy. Given the reads
 * of a sample of the pages, it misses as often as a pool that is larger by the same factor would.
 * It holds no page. Pure. Threads: the owner locks. */
#pragma once

#include <stddef.h>

#include "cache/policy/replace.h"

enum { MINIATURE_SLOTS_MAX = 2048 };

/* What the filter and the class make of a page that is not in the pool. */
enum offer { OFFER_PAGE, OFFER_STREAM, OFFER_NONE };

struct miniature_use {
	uint32_t name; /* not 0 */
	enum offer offer;
	bool write;
	bool exclusive;
	uint32_t local; /* if exclusive: the sampled pages that local RAM holds */
};

struct miniature;

/* `slots` is a power of two. NULL without memory. */
struct miniature *miniature_create(uint32_t slots, enum replace_policy policy, uint64_t seed);
void miniature_destroy(struct miniature *miniature); /* accepts NULL */

/* Whether it was a hit. */
bool miniature_use(struct miniature *miniature, const struct miniature_use *use);

uint32_t miniature_held(const struct miniature *miniature);

/* Gives `to` the pages that `from` holds or has yet to be offered, of those whose names are
 * `name_min` or more. */
void miniature_inherit(struct miniature *to, const struct miniature *from, uint32_t name_min);

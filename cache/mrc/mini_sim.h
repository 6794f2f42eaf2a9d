/* cache/mrc/mini_sim.h: a simulated pool of a few slots under the shipped replacement policy. Given
 * the reads of a sample of the pages, it misses as often as a pool that is larger by the same
 * factor would. It holds no page.
 * Threads: the owner locks. */
#pragma once

#include <stddef.h>

#include "cache/policy/replace.h"

enum { MINI_SIM_SLOTS_MAX = 2048 };

/* What the filter and the class make of a page that is not in the pool. */
enum offer_kind { OFFER_PAGE, OFFER_STREAM, OFFER_NONE };

struct mini_sim_access {
	uint32_t name; /* not 0 */
	enum offer_kind offer;
	bool write;
	bool exclusive;
	uint32_t local; /* if exclusive: the sampled pages that local RAM holds */
};

struct mini_sim;

/* `slots` is a power of two. NULL without memory. */
struct mini_sim *mini_sim_create(uint32_t slots, enum replace_policy policy, uint64_t seed);
void mini_sim_destroy(struct mini_sim *sim); /* accepts NULL */

/* Whether it was a hit. */
bool mini_sim_use(struct mini_sim *sim, const struct mini_sim_access *use);

uint32_t mini_sim_held(const struct mini_sim *sim);

/* Gives `to` the pages that `from` holds or has yet to be offered, of those whose names are
 * `name_min` or more. */
void mini_sim_inherit(struct mini_sim *to, const struct mini_sim *from, uint32_t name_min);

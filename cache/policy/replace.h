/* cache/policy/replace.h: decides which of one tenant's pages a full lender keeps, from its hits
 * and offers. The lender calls it, and so does mrc/mini_sim.c. Its clock is the count of requests.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define REPLACE_NONE UINT32_MAX

enum replace_policy { REPLACE_AUTO, REPLACE_LRU, REPLACE_MRU, REPLACE_RANDOM };

/* The policy's part of a slot. The owner stores it, and never looks inside. */
struct replace_node {
	uint32_t prev, next;
	uint64_t state;
};

/* `nodes` is indexed by slot, never moves, and may be shared by policies that hold different
 * slots. An idle policy stays small, since a lender has one for each borrower. One in use takes
 * 85 KiB, and some 6 bytes a page up to 16 MiB. Returns NULL without memory. */
struct replace *replace_create(enum replace_policy policy, struct replace_node *nodes,
			       uint64_t seed);
/* The same in less memory and with fewer estimates, for a simulated pool of a few slots: a
 * power of two. */
struct replace *replace_create_small(enum replace_policy policy, struct replace_node *nodes,
				     uint32_t slots, uint64_t seed);
void replace_destroy(struct replace *replace); /* accepts NULL */

/* The pages stay. What the old policy had learnt of them may be lost. */
void replace_set_policy(struct replace *replace, enum replace_policy policy);

/* A page that missed is offered. Every offer is reported here first, once. With `full` it returns
 * the slot to evict in its favour, or REPLACE_NONE to decline it; otherwise REPLACE_NONE. The owner
 * then calls replace_remove and replace_insert. A page of a stream displaces none that hits. */
uint32_t replace_offer(struct replace *replace, uint64_t name, bool stream, bool full);

/* For an offer that must be taken, in place of what replace_offer said: the slot to evict. */
uint32_t replace_insist(struct replace *replace);

bool replace_offer_was_new(const struct replace *replace); /* not a stream's, nor remembered */

/* The slot that is likeliest to be the victim after this one, or REPLACE_NONE. */
uint32_t replace_successor(const struct replace *replace, uint32_t slot);

/* Says which slot the owner will evict instead, and returns it. */
uint32_t replace_overrule(struct replace *replace, uint32_t slot);

void replace_insert(struct replace *replace, uint32_t slot, uint64_t name);
void replace_hit(struct replace *replace, uint32_t slot, uint64_t name);

/* For any cause: eviction, a write, the lender shrinking, or an exclusive borrower taking the page
 * back after a hit, to offer it again when its own RAM lets go of it. */
void replace_remove(struct replace *replace, uint32_t slot, uint64_t name);

/* The borrower read this many pages that it did not offer: a stream on its first pass. */
void replace_pass(struct replace *replace, uint64_t pages);

/* The slot that is worth least, for an owner that must give one up with nothing offered in its
 * place; REPLACE_NONE if the policy holds none. The owner then calls replace_remove. */
uint32_t replace_victim(struct replace *replace);

/* cache/lender/volume/drain_shared.h: a draining lender moves its shared pages to their next homes.
 * It needs no borrower, so a node that only lends can do it.
 * Ownership: if there are pages, it takes the network's `watch` until it is destroyed. So a lender
 * that has pages must not share its network with a borrower.
 * Threads: one. */
#pragma once

#include "cache/lender/lender.h"

struct drain_shared;

/* `names` has one for each peer id: NULL if that is vacant, or this node's own. It is not kept.
 * Returns NULL without memory. */
struct drain_shared *drain_shared_create(struct lender *lender, struct rpc rpc,
					 const char *const *names, unsigned peer_count);
void drain_shared_destroy(struct drain_shared *drain); /* accepts NULL */

/* Asks one peer its weight, or moves one extent, and waits up to a second for that. False once
 * every page has been offered, or the lender is no longer draining. Pages that no one took stay. */
bool drain_shared_step(struct drain_shared *drain);

/* The shared pages of which this lender has the only copy. Any thread. */
uint64_t drain_shared_left(struct lender *lender);

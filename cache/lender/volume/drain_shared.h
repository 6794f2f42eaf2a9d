/* cache/lender/volume/drain_shared.h: a draining lender moves its shared pages to their next homes.
 * It needs no borrower, so a node that only lends can do it. Threads: one for each handover. */
#pragma once

#include "cache/lender/lender.h"

struct handover;

/* `names` has one for each of the network's places: NULL if it is vacant, or this node's own. It is
 * not kept. NULL without memory. */
struct handover *handover_create(struct lender *lender, struct rpc rpc, const char *const *names,
				 unsigned places);
void handover_destroy(struct handover *handover); /* accepts NULL */

/* Greets one peer or moves one extent, and waits up to a second for that. False once every page has
 * been offered, or the lender is no longer draining. Pages that no one took stay. */
bool handover_step(struct handover *handover);

/* The shared pages of which this lender has the only copy. Any thread. */
uint64_t handover_left(struct lender *lender);

/* node/lend/drain.h: empties this node's lender into the others, before maintenance.
 * Threads: one calls these, and a worker moves the pages. */
#pragma once

#include "base/worker.h"
#include "cache/lender/lender.h"
#include "net/net.h"

/* It starts as zeros but for the first two. */
struct drain {
	struct lender *lender;
	struct net *net;
	bool wanted;
	struct worker worker;
	struct event wakeup;
	uint64_t first_pages;
	atomic_uint_least64_t moved_at; /* when a page last left, or the drain was asked for */

	/* The worker's while it runs. */
	uint64_t left_pages;
	bool drained;
	struct drain_shared *offer; /* of every shared page to the peers; NULL between offers */
	uint64_t offer_at;
};

int drain_begin(struct drain *drain, struct error *why); /* or, if it has begun, tries afresh */
void drain_end(struct drain *drain);			 /* the lender takes pages again */
void drain_stop(struct drain *drain);			 /* before the lender or the network goes */

struct drain_report {
	uint64_t first_pages;
	bool stuck;
};

struct drain_report drain_report(const struct drain *drain);

/* node/lend/drain.h: empties this node's lender into the others, before maintenance.
 * Threads: one calls these. It runs one more while there is something to move. */
#pragma once

#include "base/thread.h"
#include "cache/lender/lender.h"
#include "net/net.h"

/* It starts as zeros but for the first two. */
struct drain {
	struct lender *lender;
	struct net *net;
	bool wanted, running;
	atomic_bool stopping;
	struct event wakeup;
	pthread_t thread;
	uint64_t first_pages;
	atomic_uint_least64_t moved_at; /* when a page last left, or the drain was asked for */
};

int drain_begin(struct drain *drain, struct error *why); /* or, if it has begun, tries afresh */
void drain_end(struct drain *drain);			 /* the lender takes pages again */
void drain_stop(struct drain *drain);			 /* before the lender or the network goes */

struct drain_report {
	uint64_t first_pages;
	bool stuck;
};

struct drain_report drain_report(const struct drain *drain);

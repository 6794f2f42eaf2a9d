/* cache/lender.h: keeps other nodes' pages in this node's spare RAM. It cannot read them, promises
 * nothing, and may drop any at any time.
 * Threads: every function may run on any thread. It starts none. */
#pragma once

#include "base/counters.h"
#include "base/error.h"
#include "net/rpc.h"

struct lender_options {
	uint64_t limit_bytes; /* the most that it will ever hold; may be 0 */
	bool pinned;
	struct counters *counters;

	/* For simulations. Left at zero, they are the real clock and a random seed. */
	uint64_t (*now)(void);
	uint64_t seed;
};

struct lender;

/* Takes address space only. Fails if pinning `limit_bytes` would pass the locked-memory limit. */
int lender_create(const struct lender_options *options, struct lender **out, struct error *why);
void lender_destroy(struct lender *lender); /* after net_stop, before net_destroy; accepts NULL */

struct rpc_service lender_service(struct lender *lender);

/* Sets how much it may hold, its own tables included; at first that is the limit. With a grace of
 * 0 the excess is returned to the kernel before the call ends. Otherwise borrowers have that long
 * to move their pages elsewhere, and lender_tend returns what is left. */
void lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns);

/* Changes the limit, to no more than it was made with. The next budget heeds it. */
void lender_set_limit(struct lender *lender, uint64_t bytes);

/* While draining it takes no pages, and says that it has no room. It still serves what it has. */
void lender_set_draining(struct lender *lender, bool draining);

/* Asks borrowers to move some more of their pages. True if it should be called again at once. */
bool lender_drain(struct lender *lender);

/* While firm, lazy memory is withheld from the kernel, so that its reclaim turns to cold page cache
 * instead. Meant for moments only. One thread. */
void lender_set_firm(struct lender *lender, bool firm);

/* Housekeeping, to be called at the time that it last returned or before, and after a new budget.
 */
uint64_t lender_tend(struct lender *lender);

struct lender_report {
	uint64_t bytes; /* RAM held now */
	uint64_t budget_bytes, limit_bytes;
	uint64_t pages;
	unsigned borrowers; /* with pages here */
	bool wanted;	    /* a borrower is short of RAM, so more would be used */
	bool pinned;
};

struct lender_report lender_report(struct lender *lender);

struct lender_borrower_report {
	char name[64];
	uint64_t bytes, pages, hits;
	bool connected;
};

/* Fills up to `most` rows, and returns how many. */
unsigned lender_borrowers(struct lender *lender, struct lender_borrower_report *rows,
			  unsigned most);

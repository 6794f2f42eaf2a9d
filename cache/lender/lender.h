/* cache/lender/lender.h: keeps other nodes' pages in this node's spare RAM. It cannot read them,
 * promises nothing, and may drop any at any time.
 * Threads: every function may run on any thread, and it starts none. However large the loan, its
 * lock is held for about one chunk's work at a time, and never while a page is copied or memory is
 * registered or returned. */
#pragma once

#include "base/counters.h"
#include "base/error.h"
#include "cache/lender/arena.h"
#include "cache/policy/budget.h"
#include "net/rpc.h"

struct lender_options {
	uint64_t limit_bytes; /* the most that it will ever hold; may be 0 */
	enum arena_memory memory;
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
 * 0 the excess is returned to the kernel at once. Otherwise borrowers have that long to move their
 * pages elsewhere. A call does a few milliseconds of that work, and returns true if there is more:
 * lender_maintain goes on with it, and so does another call. */
bool lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns);

/* Changes the limit, to no more than it was made with. The next budget heeds it. */
void lender_set_limit(struct lender *lender, uint64_t bytes);

/* While draining it takes no pages, and says that it has no room. It still serves what it has. */
void lender_set_draining(struct lender *lender, bool draining);

/* Asks borrowers to move some more of their pages. True if it should be called again at once. */
bool lender_drain(struct lender *lender);

/* What this node's mounts say that they have put in the page cache from volumes. `cgroup` is a
 * cgroup's id, or 0 for the whole machine. */
struct copies_reading lender_copies(struct lender *lender, uint64_t cgroup);

enum { ALLOWANCES_MAX = 1 + JOB_CGROUPS };

struct copies_allowance {
	uint64_t cgroup, bytes; /* or COPIES_UNTRACKED */
};

/* Sets how much of that they may keep. Until this is called they track nothing. */
void lender_allow_copies(struct lender *lender, const struct copies_allowance *allowances,
			 unsigned count);

/* Makes firm memory lazy, for good. lender_maintain gets round to what is lent already. */
void lender_go_lazy(struct lender *lender);

/* A step of housekeeping, on one thread. Call it again at the time that it returns, or when
 * lender_wakeup is signalled. */
uint64_t lender_maintain(struct lender *lender);
struct event *lender_wakeup(struct lender *lender);

struct lender_report {
	uint64_t bytes; /* RAM held now */
	uint64_t budget_bytes, limit_bytes;
	uint64_t pages;
	unsigned borrowers; /* with pages here */
	bool wanted;	    /* a borrower is short of RAM, so more would be used */
	enum arena_memory memory;
};

/* Counts the pages and borrowers, and so takes longer with many of those. */
struct lender_report lender_report(struct lender *lender);
struct lender_report lender_report_brief(struct lender *lender); /* leaves those two at 0 */

struct lender_borrower_report {
	char name[64];
	uint64_t bytes, pages, hits;
	bool connected;
};

/* Fills up to `most` rows, and returns how many. */
unsigned lender_borrowers(struct lender *lender, struct lender_borrower_report *rows,
			  unsigned most);

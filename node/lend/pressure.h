/* node/lend/pressure.h: keeps the lender's budget at what this node's own programs leave idle. It
 * takes the readings and waits for the kernel's alarms; cache/policy/budget.h decides.
 * Threads: it runs one, the only caller of lender_set_budget. Start it after the last fork.
 * pressure_report may run on any thread. */
#pragma once

#include "cache/lender/lender.h"

struct pressure;

/* Sets the first budget before it returns, so call it before the lender serves anyone. The lender
 * must outlive it. This process becomes the OOM killer's first choice if that is safe, and the
 * lender's memory lazy if it is not, or once it no longer is. */
int pressure_start(struct lender *lender, struct pressure **out, struct error *why);
void pressure_stop(struct pressure *pressure); /* joins the thread and frees; accepts NULL */

/* Why the lender has its size. */
struct pressure_report {
	enum budget_reason reason;
	bool machine;		 /* rather than a cgroup: the memory that the rest describes */
	uint64_t memory_bytes;	 /* all of it */
	uint64_t programs_bytes; /* the owner's, which the kernel cannot reclaim */
	uint64_t cache_bytes;	 /* the owner's page cache that is taken to be in use */
	uint64_t copies_bytes;	 /* page cache that this node's mounts have filled from volumes */
	uint64_t headroom_bytes; /* kept free, so that allocations need not wait for the lender */
	uint64_t shrinks;	 /* how often memory that was lent has been called back */
	char oom_obstacle[80];	 /* why the lender could not be killed alone; empty if it could */
};

struct pressure_report pressure_report(struct pressure *pressure);

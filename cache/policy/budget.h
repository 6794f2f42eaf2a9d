/* cache/policy/budget.h: decides how much of a machine's or a cgroup's memory may be lent, from
 * readings of that memory. node/lend/pressure.c calls it.
 *
 * The loan leaves some memory free. Whatever the owner starts to use, for programs or for files,
 * comes out of that headroom, and the loan shrinks to restore it. Pressure in some other cgroup
 * takes none of it, and so changes nothing.
 *
 * Page cache that this node's mounts filled from a volume is not the owner's need: it holds copies
 * of what the pool has. Those get what the owner and the loan leave, and the mounts drop the rest.
 *
 * The kernel does not say which cached files are still read, so the policy finds out by trial: it
 * has a little cache evicted, and sees whether that comes back. If not, it doubles the amount, and
 * in the end takes the cache to be cold and offers it to borrowers.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/cgroup.h"

enum budget_reason {
	BUDGET_LIMIT,	 /* all that `lend` allows */
	BUDGET_IDLE,	 /* all that there is, but for the headroom */
	BUDGET_PROGRAMS, /* the owner's programs hold the rest */
	BUDGET_CACHE,	 /* the owner's files do */
	BUDGET_SHORT,	 /* nothing: the owner needs it all */
	BUDGET_HOLD,	 /* more is idle, but it was called back a moment ago */
};

struct copies_reading {
	uint64_t bytes;	   /* at most; some may have been evicted unseen */
	uint64_t staying;  /* the part that the mounts are not about to drop */
	bool filling;	   /* they are adding to them */
	bool reads_volume; /* some mount of this node has a volume */
};

struct budget_input {
	struct memory_reading memory;
	uint64_t lent;	    /* what the lender has in RAM */
	uint64_t discarded; /* what it also counts as lent, but the kernel has taken */
	bool borrowers;	    /* whether there is anyone to lend to */
	bool evicting;	    /* the last eviction is still under way */
	struct copies_reading copies;
};

struct budget_decision {
	uint64_t bytes;
	uint64_t grace_ns; /* how long an excess may stay */
	enum budget_reason reason;
	uint64_t evict_bytes;	 /* of the owner's cache, to be evicted before the next update */
	uint64_t wait_ns;	 /* until the next update, unless the kernel raises an alarm */
	uint64_t copies_allowed; /* UINT64_MAX to have them left to the kernel, and not counted */
	uint64_t programs_bytes, cache_bytes, copies_bytes, headroom_bytes;
};

/* The fields are the policy's own, but the first two may be changed. */
struct budget {
	uint64_t limit;
	bool firm; /* the kernel cannot take the loan back by itself */
	bool started;
	uint64_t bytes;

	struct {
		uint64_t at, spare, programs, wait_ns;
	} last;
	uint64_t allocated_at; /* when the owner's programs last grew quickly */

	/* The least that the owner's cache was in this period and the one before. */
	struct {
		uint64_t ends, least, least_before;
	} period;
	uint64_t answered_until; /* the owner has shown that its cache is in use */
	uint64_t untracked_until;

	/* The second over which the use of the cache is judged. */
	struct {
		uint64_t start, least_cache, refaulted, stalled_ns;
	} window;

	bool cold;		 /* whether the cache is taken to be idle */
	bool inactive_only;	 /* only its inactive part is, and with no trial */
	uint64_t clearing_until; /* a lazy loan stays small, so that active cache can be evicted */
	struct {
		uint64_t cache_before, asked; /* `asked` is 0 between trials */
		uint64_t stepped_at;	      /* 0 once the owner has answered that step */
		uint64_t next_at, backoff_ns, pace_ns;
		uint64_t inactive_only_at;
	} trial;

	struct {
		uint64_t until, length_ns;
	} hold;
};

void budget_init(struct budget *budget, uint64_t limit_bytes, bool firm);
struct budget_decision budget_update(struct budget *budget, const struct budget_input *input,
				     uint64_t now);

/* How much is kept free of `total`. */
uint64_t budget_headroom(uint64_t total, bool firm);

/* How long a firm loan may go unwatched where no alarm warns that memory is running out. */
uint64_t budget_safe_ns(const struct memory_reading *memory);

const char *budget_reason_name(enum budget_reason reason);
const char *budget_reason_text(enum budget_reason reason);

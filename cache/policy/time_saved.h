/* cache/policy/time_saved.h: estimates how much sooner readers are done for their gets, from the
 * times of those and of the store, and adds that to the counters that it is given. The borrower
 * calls it. That is time by the clock: requests that overlap, at lenders or at the store, count
 * once.
 * Threads: the owner locks. */
#pragma once

#include <sys/types.h>

#include "base/counters.h"
#include "cache/policy/health.h"
#include "cache/policy/recent_readers.h"

/* All zeros has seen nothing. */
struct time_saved {
	uint64_t waited_until, store_until; /* the ends of the latest get, and large read */
	uint64_t store_ns, store_pages;	    /* for which large reads kept the store busy */
	struct recent_readers readers;	    /* threads */
};

void time_saved_note_reader(struct time_saved *saved, pid_t thread, uint64_t now);
void time_saved_store(struct time_saved *saved, unsigned pages, uint64_t took, uint64_t now);

/* For each get that was answered or waited out. The time saved is gets.avoided_ns less the sum of
 * the gets' times, so the part of a get that overlapped others is added to both. */
void time_saved_get(struct time_saved *saved, struct counters *counters,
		    const struct backing_speed *backing_speed, unsigned hits, uint64_t took,
		    uint64_t ended);

/* cache/policy/time_saved.h: records how long gets take, and estimates how much sooner the readers
 * are done for them. That is time by the clock: requests that overlap, at lenders or at the store,
 * count once. Pure, but for the counters. All zeros has seen nothing. Threads: the owner locks. */
#pragma once

#include <sys/types.h>

#include "base/counters.h"
#include "cache/policy/health.h"

enum { READER_WORDS = 4 };

struct time_saved {
	uint64_t waited_until, store_until; /* the ends of the latest get, and large read */
	uint64_t store_ns, store_pages;	    /* for which large reads kept the store busy */

	/* A bit for each thread that has read, in the present period and the one before. */
	uint64_t readers[2][READER_WORDS];
	uint64_t period_ends;
};

void time_saved_note_reader(struct time_saved *saved, pid_t thread, uint64_t now);
void time_saved_store(struct time_saved *saved, unsigned pages, uint64_t took, uint64_t now);

/* For each get that was answered or waited out. The time saved is gets.avoided_ns less the sum of
 * the gets' times, so the part of a get that overlapped others is added to both. */
void time_saved_get(struct time_saved *saved, struct counters *counters,
		    const struct backing_speed *backing_speed, unsigned hits, uint64_t took,
		    uint64_t ended);

/* fs/policy/racy_stamp.h: decides when a file's stamp (size, mtime and ctime) has settled.
 *
 * Two changes in one tick of the store's clock can get the same stamp, so a new stamp is racy, as
 * in git's index. It names one version for good once that clock has moved a tick past the ctime.
 * This node's wall clock proves nothing about a server's. The proof is one of these:
 * - a tick has passed since this node first saw the stamp;
 * - a ctime that much later was seen on the same store, if one clock stamps all of its files;
 * - where clients stamp files, the ctime is older than any mistake of time zone could make it.
 * Threads: any. Pure: `now` is monotonic time, and `today` is this node's wall clock. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

#include "base/clock.h"

/* Longer than a kernel's timestamp tick, and than most writes take after stamping the file. */
#define FINE_TICK_NS (50 * MILLISECOND)
#define COARSE_TICK_NS (2 * SECOND) /* where timestamps are whole seconds */

/* What is known of the clock that stamps one store's files. All zeros knows nothing. */
struct store_clock {
	bool many;		       /* each client stamps by a clock of its own */
	bool ours;		       /* it is this node's wall clock */
	atomic_uint_least64_t lead;    /* the least by which it is ahead of monotonic time */
	atomic_uint_least64_t wait_at; /* no small file is waited for again before this */
};

/* Learns from a ctime that was seen no later than `now`. */
void racy_stamp_learn_clock(struct store_clock *clock, uint64_t ctime, uint64_t now,
			    uint64_t today);

/* When a stamp first seen at `seen_at` settles; perhaps in the past. `clock` may be NULL. */
uint64_t racy_stamp_settles_at(const struct store_clock *clock, uint64_t ctime, uint64_t seen_at,
			       uint64_t today);

/* Whether a file's first read had better wait `left` for it to settle. What is read sooner is read
 * by every node for itself. */
bool racy_stamp_is_worth_waiting(struct store_clock *clock, uint64_t ctime, uint64_t size,
				 uint64_t left, uint64_t now, uint64_t today);

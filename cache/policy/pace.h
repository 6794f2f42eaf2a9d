/* cache/policy/pace.h: decides whether a reader may wait for put buffers. Pages that pass the page
 * cache by cannot be fetched back later, so a stream that outruns the senders is held to their
 * pace: but only while they are getting on, and for a bounded share of the time. Readers that wait
 * at once use up that time together. All zeros has never waited. Threads: the owner locks. */
#pragma once

#include <stdbool.h>

#include "base/clock.h"
#include "base/util.h"

#define PACE_STEP (100 * MICROSECOND)
#define PACE_STALL (20 * MILLISECOND) /* senders that end no put for so long are not waited for */
#define PACE_BURST (50 * MILLISECOND)
enum { PACE_SHARE = 4 }; /* one part in so many */

struct pace {
	uint64_t progress_at; /* the owner's to set: when puts last ended, or began after a rest */
	uint64_t waits_until, repaid_at;
};

/* True if the caller may wait for PACE_STEP, which is then taken as spent. */
static inline bool pace_allows(struct pace *pace, uint64_t now)
{
	if (now >= pace->progress_at + PACE_STALL ||
	    pace->repaid_at > now + PACE_BURST * PACE_SHARE)
		return false;
	uint64_t more = less(now + PACE_STEP, max_u64(pace->waits_until, now));
	pace->waits_until = max_u64(pace->waits_until, now + PACE_STEP);
	pace->repaid_at = max_u64(pace->repaid_at, now) + more * PACE_SHARE;
	return true;
}

/* cache/timing.h: records how long a get took, and what the backing store would have taken.
 * Threads: the yardstick's owner locks. */
#pragma once

#include "base/counters.h"
#include "base/util.h"
#include "cache/health.h"

/* For each get that was answered or waited out. The estimate errs low: a get stands for one read
 * of the store, however many it served, and saves nothing until the store has been timed. */
static inline void timing_get(struct counters *counters, const struct yardstick *yardstick,
			      unsigned hits, uint64_t took)
{
	const struct speed *store = &yardstick->backing;
	uint64_t avoided = max_u64(store->small.mean, store->large.mean * hits) ?: took;
	histogram_add(&counters->latencies[LATENCY_peers], took);
	counter_add(counters, COUNTER_gets_avoided_ns, hits ? avoided : 0);
}

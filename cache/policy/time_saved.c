#include "cache/policy/time_saved.h"

#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define READERS_PERIOD (10 * MILLISECOND)
#define STORE_PAGES_REMEMBERED (GIB / PAGE_BYTES)

void time_saved_note_reader(struct time_saved *timing, pid_t thread, uint64_t now)
{
	if (now >= timing->period_ends) {
		if (now >= timing->period_ends + READERS_PERIOD)
			memset(timing->readers[0], 0, sizeof(timing->readers[0]));
		memcpy(timing->readers[1], timing->readers[0], sizeof(timing->readers[0]));
		memset(timing->readers[0], 0, sizeof(timing->readers[0]));
		timing->period_ends = now + READERS_PERIOD;
	}
	unsigned bit = (unsigned)thread % (64 * READER_WORDS);
	timing->readers[0][bit / 64] |= 1ULL << bit % 64;
}

static unsigned readers_of(const struct time_saved *timing)
{
	unsigned count = 0;
	for (unsigned i = 0; i < READER_WORDS; i++)
		count += (unsigned)__builtin_popcountll(timing->readers[0][i] |
							timing->readers[1][i]);
	return count ?: 1;
}

/* The part of a request that no earlier one has covered. */
static uint64_t uncovered(uint64_t *covered_until, uint64_t took, uint64_t ended)
{
	uint64_t part = min_u64(took, less(ended, *covered_until));
	*covered_until = max_u64(*covered_until, ended);
	return part;
}

void time_saved_store(struct time_saved *timing, unsigned pages, uint64_t took, uint64_t now)
{
	if (pages < LARGE_PAGES)
		return;
	timing->store_ns += uncovered(&timing->store_until, took, now);
	timing->store_pages += pages;
	if (timing->store_pages > STORE_PAGES_REMEMBERED) {
		timing->store_ns /= 2;
		timing->store_pages /= 2;
	}
}

/* The estimate errs low. A get stands for one read, however many it served, and the store is taken
 * to serve every reading thread at once. Streams are read ahead, so they go by its throughput. */
static uint64_t store_would_take(const struct time_saved *timing, const struct speed *store,
				 unsigned hits, unsigned readers)
{
	uint64_t ns = max_u64(store->small.mean, store->large.mean * hits) / readers;
	if (hits < LARGE_PAGES && store->small.mean)
		return ns;
	return timing->store_pages ? min_u64(ns, timing->store_ns * hits / timing->store_pages)
				   : ns;
}

void time_saved_get(struct time_saved *timing, struct counters *counters,
		    const struct backing_speed *backing_speed, unsigned hits, uint64_t took,
		    uint64_t ended)
{
	unsigned readers = readers_of(timing);
	uint64_t waited = min_u64(uncovered(&timing->waited_until, took, ended), took / readers);
	/* A hit saves nothing until the store has been timed. */
	uint64_t avoided =
		hits ? store_would_take(timing, &backing_speed->backing, hits, readers) ?: waited
		     : 0;
	histogram_add(&counters->latencies[LATENCY_peers], took);
	counter_add(counters, COUNTER_gets_avoided_ns, avoided + took - waited);
}

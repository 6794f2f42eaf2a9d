#include "cache/policy/time_saved.h"

#include "base/clock.h"
#include "base/util.h"

#define READERS_PERIOD (10 * MILLISECOND)
#define STORE_PAGES_REMEMBERED (GIB / PAGE_BYTES)

void time_saved_note_reader(struct time_saved *saved, pid_t thread, uint64_t now)
{
	recent_readers_add(&saved->readers, (unsigned)thread, READERS_PERIOD, now);
}

/* The part of a request that no earlier one has covered. */
static uint64_t uncovered(uint64_t *covered_until, uint64_t took, uint64_t ended)
{
	uint64_t part = min_u64(took, less(ended, *covered_until));
	*covered_until = max_u64(*covered_until, ended);
	return part;
}

void time_saved_store(struct time_saved *saved, unsigned pages, uint64_t took, uint64_t now)
{
	if (pages < LARGE_PAGES)
		return;
	saved->store_ns += uncovered(&saved->store_until, took, now);
	saved->store_pages += pages;
	if (saved->store_pages > STORE_PAGES_REMEMBERED) {
		saved->store_ns /= 2;
		saved->store_pages /= 2;
	}
}

/* The estimate errs low. A get stands for one read, however many it served, and the store is taken
 * to serve every reading thread at once. Streams are read ahead, so they go by its throughput. */
static uint64_t store_would_take(const struct time_saved *saved, const struct speed *store,
				 unsigned hits, unsigned readers)
{
	uint64_t ns = max_u64(store->small.mean, store->large.mean * hits) / readers;
	if (hits < LARGE_PAGES && store->small.mean)
		return ns;
	return saved->store_pages ? min_u64(ns, saved->store_ns * hits / saved->store_pages) : ns;
}

void time_saved_get(struct time_saved *saved, struct counters *counters,
		    const struct backing_speed *backing_speed, unsigned hits, uint64_t took,
		    uint64_t ended)
{
	unsigned readers = recent_readers_count(&saved->readers) ?: 1;
	uint64_t waited = min_u64(uncovered(&saved->waited_until, took, ended), took / readers);
	/* A hit saves nothing until the store has been timed. */
	uint64_t avoided =
		hits ? store_would_take(saved, &backing_speed->backing, hits, readers) ?: waited
		     : 0;
	histogram_add(&counters->latencies[LATENCY_peers], took);
	counter_add(counters, COUNTER_gets_avoided_ns, avoided + took - waited);
}

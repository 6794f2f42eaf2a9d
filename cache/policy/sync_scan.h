/* cache/policy/sync_scan.h: decides for how many further puts a home must keep a new page, if nodes
 * that read the same pages one after another are to share it. It goes by how far they lag behind
 * the first. lender/volume/scan_fifo.c calls it.
 *
 * The replacement policy would find that out too, but only over a pool's worth of requests, during
 * which each node reads a copy of its own. Time is the count of pages filled.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { SYNC_SCAN_BUCKETS = 64 };

struct sync_scan {
	struct sync_scan_fill *fills; /* a sample of the pages that were lately brought */
	size_t fill_count;
	uint32_t clock;

	/* Recent gets: all, those that followed another node by log_bucket of lag, other hits. */
	uint32_t requests, followed[SYNC_SCAN_BUCKETS], hits;
};

bool sync_scan_init(struct sync_scan *scan, size_t slots); /* false without memory */
void sync_scan_destroy(struct sync_scan *scan);

/* A page has come from the store, whether or not the home keeps it. */
void sync_scan_note_fill(struct sync_scan *scan, uint64_t name, uint64_t reader);

/* `pool` is the number of pages that the home holds. */
void sync_scan_note_get(struct sync_scan *scan, uint64_t name, uint64_t reader, bool hit,
			uint64_t pool);

/* How many of the newest pages to keep, up to half of the pool. It is 0 unless their slots would
 * give more hits than they do now. */
uint64_t sync_scan_lag(const struct sync_scan *scan, uint64_t pool);

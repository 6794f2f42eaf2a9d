/* cache/policy/sync_scan.h: notices that nodes are reading the same pages one after another, and
 * how far apart they are: for how many further puts a home must keep a new page if they are to
 * share it.
 *
 * The replacement policy would find that out too, but only over a pool's worth of requests, during
 * which each node reads a copy of its own.
 *
 * Pure. Time is the count of pages brought. Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { CONVOY_SPANS = 62 };

struct convoy {
	struct arrival *arrivals; /* a sample of the pages that were lately brought */
	size_t arrival_count;
	uint32_t clock;

	/* Recent requests: all, those that followed another node by how far, and other hits. */
	uint32_t requests, followed[CONVOY_SPANS], hits;
};

bool convoy_init(struct convoy *convoy, size_t slots); /* false without memory */
void convoy_destroy(struct convoy *convoy);

/* A page has come from the store, whether or not the home keeps it. */
void convoy_brought(struct convoy *convoy, uint64_t name, uint64_t reader);

/* `pool` is the number of pages that the home holds. */
void convoy_asked(struct convoy *convoy, uint64_t name, uint64_t reader, bool hit, uint64_t pool);

/* How many of the newest pages to keep, up to half of the pool. It is 0 unless their slots would
 * give more hits than they do now. */
uint64_t convoy_length(const struct convoy *convoy, uint64_t pool);

/* cache/health.h: whether a peer is worth asking, judged against the backing store's own measured
 * speed. Pure. Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Moving averages, in nanoseconds; 0 until measured. Small requests are judged by their latency and
 * large ones by their cost for each page, since a disk that seeks badly may stream well. */
struct speed {
	uint64_t small, large, large_page;
};

/* What every peer is judged against. */
struct yardstick {
	struct speed backing;
	bool fallback; /* if not, only a peer that fails to answer is left alone */
};

/* All zeros is a healthy peer of which nothing is known. */
struct health {
	struct speed speed;
	uint64_t recent; /* a short average of small requests */
	bool slow;
	bool silent; /* its last request failed */
	unsigned good_probes, large_skipped;
	uint64_t sampled_at, large_sampled_at, recovered_at;
	uint64_t probe_at, probe_interval;
};

void yardstick_sample(struct yardstick *yardstick, unsigned pages, uint64_t ns);

/* How long to wait for a get. */
uint64_t yardstick_patience(const struct yardstick *yardstick);

void health_sample(struct health *health, const struct yardstick *yardstick, unsigned pages,
		   uint64_t ns, uint64_t now);
void health_probed(struct health *health, const struct yardstick *yardstick, uint64_t ns,
		   uint64_t now);
void health_failed(struct health *health, uint64_t now);

bool health_streams_well(const struct health *health, const struct yardstick *yardstick);

/* Whether to send this get. Now and then a large one goes to a peer that streams badly, or its
 * recovery would go unseen. */
bool health_admits(struct health *health, const struct yardstick *yardstick, unsigned pages);

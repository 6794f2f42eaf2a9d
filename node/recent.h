/* node/recent.h: the hit ratio of the last minute, from samples of the running totals. It is pure,
 * and starts as zeros. */
#pragma once

#include <stdint.h>

enum { RECENT_SAMPLES = 32 };

struct read_totals {
	uint64_t time, hits, misses;
};

struct recent {
	struct read_totals samples[RECENT_SAMPLES];
	uint64_t count; /* ever taken */
};

/* Records a sample, and returns when the next is due: later, if nothing has been read. */
uint64_t recent_sample(struct recent *recent, struct read_totals now);

/* Both are 0 where nothing was read. */
double hit_ratio(uint64_t hits, uint64_t misses);
double recent_hit_ratio(const struct recent *recent, struct read_totals now);

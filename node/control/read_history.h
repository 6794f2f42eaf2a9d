/* node/control/read_history.h: what has been read of late, from samples of the running totals. It
 * is pure, and starts as zeros. */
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

/* What has been added since the newest sample that is `window` old (a minute at most), or since the
 * start if none is. */
struct read_totals recent_reads(const struct recent *recent, struct read_totals now,
				uint64_t window);

/* Of the last minute; 0 if nothing was read. */
double recent_hit_ratio(const struct recent *recent, struct read_totals now);

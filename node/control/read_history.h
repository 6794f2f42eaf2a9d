/* node/control/read_history.h: what has been read in the last minute, from samples of the running
 * totals. It is pure, and starts as zeros. */
#pragma once

#include <stdint.h>

enum { HISTORY_SAMPLES = 32 };

struct read_totals {
	uint64_t time, hits, misses;
};

struct read_history {
	struct read_totals samples[HISTORY_SAMPLES];
	uint64_t count; /* ever taken */
};

/* Records a sample, and returns when the next is due: later, if nothing has been read. */
uint64_t read_history_sample(struct read_history *history, struct read_totals now);

/* What has been added since the newest sample that is `window` old (a minute at most), or since the
 * start if none is. */
struct read_totals read_history_since(const struct read_history *history, struct read_totals now,
				      uint64_t window);

/* Of the last minute; 0 if nothing was read. */
double read_history_hit_ratio(const struct read_history *history, struct read_totals now);

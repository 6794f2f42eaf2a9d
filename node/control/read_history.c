#include "node/control/read_history.h"

#include <assert.h>
#include <stdbool.h>

#include "base/clock.h"
#include "common/control/summary.h"

#define WINDOW (60 * SECOND)
#define BUSY_INTERVAL (2 * SECOND)
#define IDLE_INTERVAL (15 * SECOND)

static_assert((HISTORY_SAMPLES - 1) * BUSY_INTERVAL >= WINDOW, "the samples must span the window");

static const struct read_totals *sample_aged(const struct read_history *history, uint64_t age)
{
	return &history->samples[(history->count - 1 - age) % HISTORY_SAMPLES];
}

uint64_t read_history_sample(struct read_history *history, struct read_totals now)
{
	const struct read_totals *last = sample_aged(history, 0);
	bool idle = last->hits == now.hits && last->misses == now.misses;
	history->samples[history->count++ % HISTORY_SAMPLES] = now;
	return now.time + (idle ? IDLE_INTERVAL : BUSY_INTERVAL);
}

struct read_totals read_history_since(const struct read_history *history, struct read_totals now,
				      uint64_t window)
{
	struct read_totals then = { .time = now.time };
	for (uint64_t age = 0; age < history->count && age < HISTORY_SAMPLES; age++) {
		then.time = sample_aged(history, age)->time;
		if (now.time - then.time >= window) {
			then = *sample_aged(history, age);
			break;
		}
	}
	return (struct read_totals){ now.time - then.time, now.hits - then.hits,
				     now.misses - then.misses };
}

double read_history_hit_ratio(const struct read_history *history, struct read_totals now)
{
	struct read_totals added = read_history_since(history, now, WINDOW);
	return hit_ratio(added.hits, added.misses);
}

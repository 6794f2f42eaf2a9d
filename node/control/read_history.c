#include "node/control/read_history.h"

#include <assert.h>
#include <stdbool.h>

#include "base/clock.h"
#include "common/control/summary.h"

#define WINDOW (60 * SECOND)
#define BUSY_INTERVAL (2 * SECOND)
#define IDLE_INTERVAL (15 * SECOND)

static_assert((RECENT_SAMPLES - 1) * BUSY_INTERVAL >= WINDOW, "the samples must span the window");

static const struct read_totals *sample_aged(const struct recent *recent, uint64_t age)
{
	return &recent->samples[(recent->count - 1 - age) % RECENT_SAMPLES];
}

uint64_t recent_sample(struct recent *recent, struct read_totals now)
{
	const struct read_totals *last = sample_aged(recent, 0);
	bool idle = last->hits == now.hits && last->misses == now.misses;
	recent->samples[recent->count++ % RECENT_SAMPLES] = now;
	return now.time + (idle ? IDLE_INTERVAL : BUSY_INTERVAL);
}

struct read_totals recent_reads(const struct recent *recent, struct read_totals now,
				uint64_t window)
{
	struct read_totals then = { .time = now.time };
	for (uint64_t age = 0; age < recent->count && age < RECENT_SAMPLES; age++) {
		then.time = sample_aged(recent, age)->time;
		if (now.time - then.time >= window) {
			then = *sample_aged(recent, age);
			break;
		}
	}
	return (struct read_totals){ now.time - then.time, now.hits - then.hits,
				     now.misses - then.misses };
}

double recent_hit_ratio(const struct recent *recent, struct read_totals now)
{
	struct read_totals added = recent_reads(recent, now, WINDOW);
	return hit_ratio(added.hits, added.misses);
}

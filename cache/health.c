#include "cache/health.h"

#include "base/clock.h"
#include "base/util.h"

#define PATIENCE (50 * MILLISECOND)
#define PATIENCE_MOST (500 * MILLISECOND)
#define PROBE_SOONEST (2 * MILLISECOND)
#define PROBE_LATEST (500 * MILLISECOND)
#define RELAPSE_WITHIN (250 * MILLISECOND)
enum { LARGE_PAGES = 16, SHORT_SPAN = 4, LONG_SPAN = 32, PROBES_TO_RECOVER = 3, TRIAL_EVERY = 64 };

/* One stall, such as a thread that lost its CPU, must not outweigh many good samples. */
static void average(uint64_t *mean, uint64_t sample, unsigned span, uint64_t ordinary)
{
	if (*mean)
		sample =
			(*mean * (span - 1) + min_u64(sample, 4 * max_u64(*mean, ordinary))) / span;
	*mean = max_u64(sample, 1);
}

static void speed_sample(struct speed *speed, unsigned pages, uint64_t ns,
			 const struct speed *ordinary)
{
	if (pages < LARGE_PAGES) {
		average(&speed->small, ns, LONG_SPAN, ordinary->small);
	} else {
		average(&speed->large, ns, LONG_SPAN, ordinary->large);
		average(&speed->large_page, ns / pages, LONG_SPAN, ordinary->large_page);
	}
}

/* The store's stalls count in full: sparing programs those is what a cache is for. */
void yardstick_sample(struct yardstick *yardstick, unsigned pages, uint64_t ns)
{
	static const struct speed anything = { SECOND, SECOND, SECOND };
	speed_sample(&yardstick->backing, pages, ns, &anything);
}

/* What a peer's latency has to beat. */
static uint64_t to_beat(const struct yardstick *yardstick)
{
	uint64_t latency = yardstick->backing.small ?: yardstick->backing.large;
	return yardstick->fallback && latency ? latency : PATIENCE_MOST;
}

uint64_t yardstick_patience(const struct yardstick *yardstick)
{
	if (!yardstick->fallback)
		return PATIENCE_MOST;
	return clamp_u64(2 * yardstick->backing.small, PATIENCE, PATIENCE_MOST);
}

static void probe_later(struct health *health, uint64_t now)
{
	health->probe_interval = clamp_u64(2 * health->probe_interval, PROBE_SOONEST, PROBE_LATEST);
	health->probe_at = now + health->probe_interval;
	health->good_probes = 0;
}

/* A hiccup is forgiven in milliseconds; a peer that keeps relapsing waits ever longer. */
static void become_slow(struct health *health, uint64_t now)
{
	if (!health->slow && now >= health->recovered_at + RELAPSE_WITHIN)
		health->probe_interval = 0;
	health->slow = true;
	probe_later(health, now);
}

void health_sample(struct health *health, const struct yardstick *yardstick, unsigned pages,
		   uint64_t ns, uint64_t now)
{
	/* Requests that overlap suffer the same stall, which must count once and not for each. */
	uint64_t *sampled_at =
		pages < LARGE_PAGES ? &health->sampled_at : &health->large_sampled_at;
	if (now < *sampled_at + ns)
		return;
	*sampled_at = now;
	speed_sample(&health->speed, pages, ns, &yardstick->backing);
	if (pages >= LARGE_PAGES)
		return;
	average(&health->recent, ns, SHORT_SPAN, yardstick->backing.small);

	uint64_t limit = to_beat(yardstick);
	if (!health->slow && health->recent > limit + limit / 8 && health->speed.small > limit)
		become_slow(health, now);
}

void health_probed(struct health *health, const struct yardstick *yardstick, uint64_t ns,
		   uint64_t now)
{
	health->silent = false;
	bool was_slow = health->slow;
	health_sample(health, yardstick, 1, ns, now);
	if (!was_slow)
		return;

	uint64_t limit = to_beat(yardstick);
	if (ns > limit - limit / 8) {
		probe_later(health, now);
	} else if (++health->good_probes < PROBES_TO_RECOVER) {
		health->probe_at = now;
	} else {
		health->slow = false;
		health->recovered_at = now;
		health->recent = health->speed.small = ns;
		health->speed.large = health->speed.large_page = 0;
	}
}

void health_failed(struct health *health, uint64_t now)
{
	health->silent = true;
	become_slow(health, now);
}

bool health_streams_well(const struct health *health, const struct yardstick *yardstick)
{
	uint64_t limit = yardstick->backing.large_page;
	return !yardstick->fallback || !limit || health->speed.large_page <= limit + limit / 8;
}

bool health_admits(struct health *health, const struct yardstick *yardstick, unsigned pages)
{
	if (health->slow)
		return false;
	return pages < LARGE_PAGES || health_streams_well(health, yardstick) ||
	       ++health->large_skipped % TRIAL_EVERY == 0;
}

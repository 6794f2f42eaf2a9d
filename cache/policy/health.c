#include "cache/policy/health.h"

#include "base/clock.h"
#include "base/util.h"

#define PATIENCE (50 * MILLISECOND)
#define PATIENCE_MOST (500 * MILLISECOND)
#define PROBE_SOONEST (2 * MILLISECOND)
#define PROBE_LATEST (500 * MILLISECOND)
#define RELAPSE_WITHIN (250 * MILLISECOND)
#define STALE_AFTER SECOND
#define TRIAL_EVERY (100 * MILLISECOND)
/* A peer faster than this is worth using without asking how the store is doing. */
#define MIDDLING_LATENCY (400 * MICROSECOND)
#define MIDDLING_PAGE_TIME (25 * MICROSECOND)
enum { SHORT_SPAN = 4, LONG_SPAN = 32, PROBES_TO_RECOVER = 3 };

/* Where samples are few or far between, each counts for more. */
static void add_sample(struct average *average, uint64_t sample, unsigned span, uint64_t now)
{
	if (now > average->sampled_at + TRIAL_EVERY / 2)
		span = SHORT_SPAN;
	average->samples += average->samples < LONG_SPAN;
	span = (unsigned)min_u64(span, average->samples);
	average->mean = max_u64((average->mean * (span - 1) + sample) / span, 1);
	average->sampled_at = now;
}

/* One stall, such as a thread that lost its CPU, must not outweigh many good samples. */
static void add_clipped(struct average *average, uint64_t sample, unsigned span,
			const struct average *store, uint64_t now)
{
	uint64_t ceiling = average->mean ? 3 * max_u64(average->mean, store->mean) : store->mean;
	add_sample(average, min_u64(sample, ceiling ?: sample), span, now);
}

/* The store's stalls count in full: sparing programs those is what a cache is for. */
void yardstick_sample(struct yardstick *yardstick, unsigned pages, uint64_t ns, uint64_t now)
{
	if (pages < LARGE_PAGES) {
		add_sample(&yardstick->backing.small, ns, LONG_SPAN, now);
	} else {
		add_sample(&yardstick->backing.large, ns / pages, LONG_SPAN, now);
		yardstick->large_latency = yardstick->backing.large.mean * pages;
	}
}

uint64_t yardstick_latency(const struct yardstick *yardstick)
{
	return yardstick->backing.small.mean ?: yardstick->large_latency;
}

/* What a peer's latency has to beat. */
static uint64_t to_beat(const struct yardstick *yardstick)
{
	uint64_t latency = yardstick_latency(yardstick);
	return yardstick->fallback && latency ? latency : PATIENCE_MOST;
}

uint64_t yardstick_patience(const struct yardstick *yardstick)
{
	if (!yardstick->fallback)
		return PATIENCE_MOST;
	return clamp_u64(2 * yardstick->backing.small.mean, PATIENCE, PATIENCE_MOST);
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
	if (!health->slow)
		health->slow_since = now;
	health->slow = true;
	probe_later(health, now);
}

void health_sample(struct health *health, const struct yardstick *yardstick, unsigned pages,
		   uint64_t ns, uint64_t now)
{
	/* Requests that overlap suffer the same stall, which must count once and not for each. */
	struct speed *speed = &health->speed;
	if (now < (pages < LARGE_PAGES ? speed->small : speed->large).sampled_at + ns)
		return;
	if (pages >= LARGE_PAGES) {
		add_clipped(&speed->large, ns / pages, LONG_SPAN, &yardstick->backing.large, now);
		return;
	}
	add_clipped(&speed->small, ns, LONG_SPAN, &yardstick->backing.small, now);
	add_clipped(&health->recent, ns, SHORT_SPAN, &yardstick->backing.small, now);

	uint64_t limit = to_beat(yardstick);
	if (!health->slow && speed->small.samples >= SHORT_SPAN && speed->small.mean > limit &&
	    health->recent.mean > limit + limit / 8)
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
		health->recent = (struct average){ ns, now, LONG_SPAN };
		health->speed = (struct speed){ .small = health->recent };
	}
}

void health_failed(struct health *health, uint64_t now)
{
	health->silent = true;
	become_slow(health, now);
}

bool health_is_prompt(const struct health *health)
{
	return !health->slow && health->speed.small.mean <= MIDDLING_LATENCY;
}

bool health_is_within(const struct health *health, const struct yardstick *yardstick,
		      unsigned pages, unsigned factor)
{
	if (pages >= LARGE_PAGES && yardstick->backing.large.mean && health->speed.large.mean)
		return health->speed.large.mean <= factor * yardstick->backing.large.mean;
	uint64_t store = yardstick_latency(yardstick);
	return !store || health->speed.small.mean <= factor * store;
}

bool health_streams_well(const struct health *health, const struct yardstick *yardstick,
			 uint64_t now)
{
	const struct average *large = &health->speed.large;
	uint64_t limit = yardstick->backing.large.mean;
	return !yardstick->fallback || !limit || large->samples < 2 * SHORT_SPAN ||
	       large->mean <= limit + limit / 8 || now > large->sampled_at + 10 * STALE_AFTER;
}

static bool store_needs_trial(const struct health *health, struct yardstick *yardstick, bool large,
			      uint64_t now)
{
	const struct average *store = large ? &yardstick->backing.large : &yardstick->backing.small;
	bool middling = large ? health->speed.large.mean > MIDDLING_PAGE_TIME
			      : health->speed.small.mean > MIDDLING_LATENCY;
	bool stale = store->samples < SHORT_SPAN || now > store->sampled_at + STALE_AFTER;
	if (!yardstick->fallback || !middling || !stale || now < yardstick->trial_at)
		return false;
	yardstick->trial_at = now + TRIAL_EVERY;
	return true;
}

bool health_admits(struct health *health, struct yardstick *yardstick, unsigned pages, uint64_t now)
{
	bool large = pages >= LARGE_PAGES;
	if (health->slow || store_needs_trial(health, yardstick, large, now))
		return false;
	if (!large || health_streams_well(health, yardstick, now))
		return true;
	if (now < health->large_trial_at)
		return false;
	health->large_trial_at = now + TRIAL_EVERY;
	return true;
}

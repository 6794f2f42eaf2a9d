#include "cache/policy/health.h"

#include "base/clock.h"
#include "base/util.h"

#define TIMEOUT_LEAST (50 * MILLISECOND)
#define TIMEOUT_MOST (500 * MILLISECOND)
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
void backing_speed_sample(struct backing_speed *backing_speed, unsigned pages, uint64_t ns,
			  uint64_t now)
{
	if (pages < LARGE_PAGES) {
		add_sample(&backing_speed->backing.small, ns, LONG_SPAN, now);
	} else {
		add_sample(&backing_speed->backing.large, ns / pages, LONG_SPAN, now);
		backing_speed->large_latency = backing_speed->backing.large.mean * pages;
	}
}

uint64_t backing_speed_latency(const struct backing_speed *backing_speed)
{
	return backing_speed->backing.small.mean ?: backing_speed->large_latency;
}

/* What a peer's latency has to beat. */
static uint64_t to_beat(const struct backing_speed *backing_speed)
{
	uint64_t latency = backing_speed_latency(backing_speed);
	return backing_speed->fallback && latency ? latency : TIMEOUT_MOST;
}

uint64_t backing_speed_timeout(const struct backing_speed *backing_speed)
{
	if (!backing_speed->fallback)
		return TIMEOUT_MOST;
	return clamp_u64(2 * backing_speed->backing.small.mean, TIMEOUT_LEAST, TIMEOUT_MOST);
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

void health_sample(struct health *health, const struct backing_speed *backing_speed, unsigned pages,
		   uint64_t ns, uint64_t now)
{
	struct speed *speed = &health->speed;
	if (pages >= LARGE_PAGES) {
		/* Without the time for which it was queued behind another. */
		ns = min_u64(ns, less(now, speed->large.sampled_at));
		add_clipped(&speed->large, ns / pages, LONG_SPAN, &backing_speed->backing.large,
			    now);
		return;
	}
	/* Requests that overlap suffer the same stall, which must count once and not for each. */
	if (now < speed->small.sampled_at + ns)
		return;
	add_clipped(&speed->small, ns, LONG_SPAN, &backing_speed->backing.small, now);
	add_clipped(&health->recent, ns, SHORT_SPAN, &backing_speed->backing.small, now);

	uint64_t limit = to_beat(backing_speed);
	if (!health->slow && speed->small.samples >= SHORT_SPAN && speed->small.mean > limit &&
	    health->recent.mean > limit + limit / 8)
		become_slow(health, now);
}

void health_probed(struct health *health, const struct backing_speed *backing_speed, uint64_t ns,
		   uint64_t now)
{
	health->silent = false;
	bool was_slow = health->slow;
	health_sample(health, backing_speed, 1, ns, now);
	if (!was_slow)
		return;

	uint64_t limit = to_beat(backing_speed);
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

bool health_was_only_busy(const struct health *health, unsigned pages, uint64_t ns, uint64_t now)
{
	const struct average *large = &health->speed.large;
	return pages >= LARGE_PAGES && large->samples && now < large->sampled_at + ns / 2;
}

bool health_is_prompt(const struct health *health)
{
	return !health->slow && health->speed.small.mean <= MIDDLING_LATENCY;
}

bool health_is_within(const struct health *health, const struct backing_speed *backing_speed,
		      unsigned pages, unsigned factor)
{
	if (pages >= LARGE_PAGES && backing_speed->backing.large.mean && health->speed.large.mean)
		return health->speed.large.mean <= factor * backing_speed->backing.large.mean;
	uint64_t store = backing_speed_latency(backing_speed);
	return !store || health->speed.small.mean <= factor * store;
}

bool health_streams_well(const struct health *health, const struct backing_speed *backing_speed,
			 uint64_t now)
{
	const struct average *large = &health->speed.large;
	uint64_t limit = backing_speed->backing.large.mean;
	return !backing_speed->fallback || !limit || large->samples < 2 * SHORT_SPAN ||
	       large->mean <= limit + limit / 8 || now > large->sampled_at + 10 * STALE_AFTER;
}

static bool store_needs_trial(const struct health *health, struct backing_speed *backing_speed,
			      bool large, uint64_t now)
{
	const struct average *store =
		large ? &backing_speed->backing.large : &backing_speed->backing.small;
	bool middling = large ? health->speed.large.mean > MIDDLING_PAGE_TIME
			      : health->speed.small.mean > MIDDLING_LATENCY;
	bool stale = store->samples < SHORT_SPAN || now > store->sampled_at + STALE_AFTER;
	if (!backing_speed->fallback || !middling || !stale || now < backing_speed->trial_at)
		return false;
	backing_speed->trial_at = now + TRIAL_EVERY;
	return true;
}

bool health_admits(struct health *health, struct backing_speed *backing_speed, unsigned pages,
		   uint64_t now)
{
	bool large = pages >= LARGE_PAGES;
	if (health->slow || store_needs_trial(health, backing_speed, large, now))
		return false;
	if (!large || health_streams_well(health, backing_speed, now))
		return true;
	if (now < health->large_trial_at)
		return false;
	health->large_trial_at = now + TRIAL_EVERY;
	return true;
}

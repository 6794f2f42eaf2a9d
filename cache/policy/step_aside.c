#include "cache/policy/step_aside.h"

#include "base/clock.h"
#include "base/util.h"

#define PAGES(bytes) ((bytes) / PAGE_BYTES)

/* A pool that is empty cannot be measured. It is taken to be bound by the processors, or else by a
 * 25 Gbit/s network. */
#define ASSUMED_FOR_EACH_PROCESSOR PAGES(320 * MIB)
#define ASSUMED_MOST PAGES(2560 * MIB)

#define STORE_KNOWN_AFTER PAGES(256 * MIB) /* by when readahead has found its depth */
#define POOL_KNOWN_AFTER PAGES(16 * MIB)
#define POOL_FORGOTTEN_AFTER (600 * SECOND)
#define PEAK_PERIOD (4 * SECOND)
#define REMEMBERED_PAGES PAGES(128 * MIB)
#define REMEMBERED_NS (250 * MILLISECOND)
#define TRIAL_PAGES PAGES(256 * MIB)
#define SAMPLE_PAGES PAGES(4 * MIB)
enum {
	SAMPLE_ONE_IN = 64,
	TRIAL_ONE_IN = 32, /* of the time */
	/* The pool's throughput, in percent of the store's. */
	POOL_KEPT_ABOVE = 120,
	POOL_RESUMED_ABOVE = 150,
};

void step_aside_init(struct step_aside *policy, unsigned processors)
{
	*policy = (struct step_aside){
		.pool_assumed = min_u64(processors * ASSUMED_FOR_EACH_PROCESSOR, ASSUMED_MOST)
	};
}

static void add_request(struct throughput *side, unsigned pages, uint64_t took, uint64_t now)
{
	uint64_t began = less(now, took);
	if (began > side->until)
		side->from = side->until = began;
	side->ns += less(side->from, began) + less(now, side->until);
	side->from = min_u64(side->from, began);
	side->until = max_u64(side->until, now);
	side->pages += pages;
	side->total += pages;
	if (side->pages > REMEMBERED_PAGES ||
	    (side->ns > REMEMBERED_NS && side->pages > POOL_KNOWN_AFTER)) {
		side->pages -= side->pages / 4;
		side->ns -= side->ns / 4;
	}
}

static uint64_t rate_of(const struct throughput *side)
{
	return side->pages * SECOND / (side->ns ?: 1);
}

static void note_peak(struct step_aside *policy, uint64_t now)
{
	if (now >= policy->peak_ends_at) {
		policy->pool_peaks[1] = policy->pool_peaks[0];
		policy->pool_peaks[0] = 0;
		policy->peak_ends_at = now + PEAK_PERIOD;
	}
	policy->pool_peaks[0] = max_u64(policy->pool_peaks[0], rate_of(&policy->pool));
}

/* A stall must not send streams to a far slower store: opens that pass through stay that way. */
static uint64_t pool_rate(const struct step_aside *policy)
{
	if (policy->pool.total < POOL_KNOWN_AFTER)
		return policy->pool_assumed;
	return max_u64(rate_of(&policy->pool),
		       max_u64(policy->pool_peaks[0], policy->pool_peaks[1]) / 2);
}

static void judge(struct step_aside *policy, uint64_t now)
{
	if (policy->pool.total && now > policy->pool.until + POOL_FORGOTTEN_AFTER)
		policy->pool = (struct throughput){ 0 };
	if (policy->store.total < STORE_KNOWN_AFTER || policy->trial_left)
		return;
	uint64_t percent = policy->store_suffices ? POOL_RESUMED_ABOVE : POOL_KEPT_ABOVE;
	policy->store_suffices = 100 * pool_rate(policy) <= percent * rate_of(&policy->store);
}

void step_aside_note_pool(struct step_aside *policy, unsigned pages, uint64_t took, uint64_t now)
{
	add_request(&policy->pool, pages, took, now);
	if (policy->pool.total >= POOL_KNOWN_AFTER)
		note_peak(policy, now);
	judge(policy, now);
	policy->unchallenged += pages;
	uint64_t store = rate_of(&policy->store);
	uint64_t times_faster = store ? max_u64(rate_of(&policy->pool) / store, 1) : 1;
	if (policy->unchallenged >= TRIAL_PAGES * TRIAL_ONE_IN * times_faster &&
	    now >= policy->shared_until) {
		policy->unchallenged = 0;
		policy->trial_left = TRIAL_PAGES;
	}
}

void step_aside_note_store(struct step_aside *policy, unsigned pages, uint64_t took, uint64_t now)
{
	add_request(&policy->store, pages, took, now);
	policy->unchallenged = less(policy->unchallenged, (uint64_t)pages * TRIAL_ONE_IN);
	policy->trial_left = less(policy->trial_left, pages);
	judge(policy, now);
}

void step_aside_note_shared(struct step_aside *policy, uint64_t until)
{
	policy->shared_until = max_u64(policy->shared_until, until);
}

bool step_aside_is_due(const struct step_aside *policy, uint64_t now)
{
	return policy->store_suffices && now >= policy->shared_until;
}

bool step_aside_passes(const struct step_aside *policy, uint64_t file_digest, uint64_t page,
		       uint64_t now)
{
	bool sampled = (mix64(file_digest) + page / SAMPLE_PAGES) % SAMPLE_ONE_IN == 0;
	return (policy->store_suffices || policy->trial_left) && now >= policy->shared_until &&
	       !sampled;
}

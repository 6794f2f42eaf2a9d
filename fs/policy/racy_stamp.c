#include "fs/policy/racy_stamp.h"

#include "base/util.h"

/* Where clients stamp files, one file's ctime says nothing about another's, and only an age beyond
 * any mistake of time zone is believed. */
#define BEYOND_SKEW_NS (SECOND * 26 * 60 * 60)

#define WAIT_FOR_EACH_PAGE_NS (50 * MICROSECOND) /* about what reading it takes at 80 MB/s */
#define SMALL_WAITS_APART_NS SECOND

/* Keeps `lead` positive for a store whose clock is behind this machine's uptime. */
#define LEAD_ZERO ((uint64_t)1 << 62)

static uint64_t tick_of(uint64_t ctime)
{
	if (ctime % SECOND == 0)
		return FINE_TICK_NS + COARSE_TICK_NS;
	return FINE_TICK_NS + (ctime % (10 * MILLISECOND) ? 0 : SECOND / 2);
}

/* The least that the store's clock moves meanwhile: it may run slower than ours. */
static uint64_t discounted(uint64_t elapsed)
{
	return elapsed - elapsed / 256;
}

void racy_stamp_learn_clock(struct store_clock *clock, uint64_t ctime, uint64_t now, uint64_t today)
{
	if (clock->ours)
		ctime = today;
	/* A ctime in the future may date from a clock that has since been put right. */
	if (ctime > today)
		return;
	uint64_t lead = LEAD_ZERO + ctime - discounted(now), known = clock->lead;
	while (lead > known && !atomic_compare_exchange_weak(&clock->lead, &known, lead)) {
	}
}

uint64_t racy_stamp_settles_at(const struct store_clock *clock, uint64_t ctime, uint64_t seen_at,
			       uint64_t today)
{
	uint64_t tick = tick_of(ctime);
	if (!clock || ctime > today)
		return seen_at + tick;
	if (clock->many)
		return seen_at + (today - ctime > BEYOND_SKEW_NS ? 0 : tick);

	/* If the clocks have been put back, what was learned no longer holds. */
	uint64_t reached = min_u64(clock->lead + discounted(seen_at), LEAD_ZERO + today);
	uint64_t needed = LEAD_ZERO + ctime + tick;
	uint64_t short_by = min_u64(needed - min_u64(reached, needed), tick);
	return seen_at + min_u64(short_by + short_by / 255, tick);
}

bool racy_stamp_is_worth_waiting(struct store_clock *clock, uint64_t ctime, uint64_t size,
				 uint64_t left, uint64_t now, uint64_t today)
{
	/* One that looks new may well change again, and then the wait has bought nothing. */
	bool looks_new = today > ctime && today - ctime < tick_of(ctime);
	bool brief = left <= FINE_TICK_NS;
	if (left / WAIT_FOR_EACH_PAGE_NS <= pages_in(size))
		return brief || !looks_new;
	if (looks_new || !brief || !clock)
		return false;

	/* After one such wait, every older file of the store is known to have settled. */
	uint64_t allowed_at = clock->wait_at;
	if (now >= allowed_at)
		clock->wait_at = allowed_at = now + SMALL_WAITS_APART_NS;
	return now + SMALL_WAITS_APART_NS < allowed_at + FINE_TICK_NS; /* or join one under way */
}

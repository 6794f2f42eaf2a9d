/* Work that grows with the loan. It goes a chunk at a time, with the lock let go after each. */
#include "cache/lender/volume/shared_index.h"

#include "base/clock.h"

enum {
	SLOTS_AT_ONCE = 16 * 1024, /* in one call */
	SLOTS_UNHURRIED = 1024,	   /* the caller may be a real-time thread, and keep a processor */
	RETURNED_AT_ONCE = 2,	   /* chunks */
	ADVISED_AT_ONCE = 256,
};

/* False if there was no chunk to return, or the kernel would not have it. */
static bool return_a_chunk(struct lender *lender)
{
	struct chunk *chunk = arena_begin_return(&lender->arena);
	if (!chunk)
		return false;
	pthread_mutex_unlock(&lender->lock);
	bool returned = arena_return(&lender->arena, chunk);
	pthread_mutex_lock(&lender->lock);
	arena_end_return(&lender->arena, chunk, returned);
	return returned;
}

void lender_unlock(struct lender *lender)
{
	unsigned count = 0;
	while (count < RETURNED_AT_ONCE && return_a_chunk(lender))
		count++;
	pthread_mutex_unlock(&lender->lock);
	if (count == RETURNED_AT_ONCE)
		event_signal(&lender->wakeup);
}

/* Repeats a step for so many slots' worth of chunks; true if it had not run out by then. */
static bool repeat(struct lender *lender, bool (*step)(struct lender *lender), uint32_t slots)
{
	for (uint32_t left = slots / lender->arena.chunk_slots; left; left--) {
		if (return_a_chunk(lender))
			continue;
		if (!step(lender))
			return false;
		if (!return_a_chunk(lender))
			thread_share_lock(&lender->lock);
	}
	return true;
}

/* Moves one chunk towards the budget; false once there is nothing to do. */
static bool shrink(struct lender *lender)
{
	uint64_t grace_ns = lender->grace_ns;
	uint32_t counted = lender->arena.chunks_held - (grace_ns ? lender->leaving_count : 0);
	if (counted <= lender_budget_chunks(lender))
		return false;
	if (lender_free_departed(lender) || shared_index_drop_duplicates(lender, NULL))
		return true;
	if (!grace_ns && lender->leaving_count) {
		lender_drop_chunk(lender, list_first(&lender->leaving, struct chunk, link));
		return true;
	}

	uint64_t now = lender->options.now();
	struct chunk *chunk = tenant_coldest(lender_next_to_shrink(lender, now));
	counter_add(lender->options.counters, COUNTER_lender_given_back_bytes,
		    arena_chunk_cost(&lender->arena));
	const struct account *account = chunk->tenant->account;
	if (grace_ns && (!account || account->connections) && chunk->used) {
		lender_give_notice(lender, chunk, now + grace_ns, 0);
	} else {
		lender_drop_chunk(lender, chunk);
	}
	return true;
}

bool lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns)
{
	pthread_mutex_lock(&lender->lock);
	lender->budget_bytes = min_u64(bytes, lender->options.limit_bytes);
	lender->grace_ns = grace_ns;
	bool more = repeat(lender, shrink, grace_ns ? SLOTS_UNHURRIED : SLOTS_AT_ONCE);
	bool noticed = lender->leaving_count;
	pthread_mutex_unlock(&lender->lock);
	if (more || noticed)
		event_signal(&lender->wakeup);
	return more;
}

static uint64_t next_notice_ends(const struct lender *lender)
{
	return lender->leaving_count ? list_first(&lender->leaving, struct chunk, link)->leaves_at
				     : NEVER;
}

static bool end_a_notice(struct lender *lender)
{
	if (next_notice_ends(lender) > lender->options.now())
		return false;
	lender_drop_chunk(lender, list_first(&lender->leaving, struct chunk, link));
	return true;
}

void lender_go_lazy(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	if (lender->arena.kind == ARENA_FIRM || lender->arena.kind == ARENA_UNPAGED) {
		lender->arena.kind = ARENA_LAZY;
		lender->made_lazy = 0;
	}
	pthread_mutex_unlock(&lender->lock);
	event_signal(&lender->wakeup);
}

static bool loosen_a_chunk(struct lender *lender)
{
	if (lender->made_lazy >= lender->arena.chunk_limit)
		return false;
	uint32_t number = lender->made_lazy++;
	pthread_mutex_unlock(&lender->lock);
	arena_make_lazy(&lender->arena, number);
	pthread_mutex_lock(&lender->lock);
	return true;
}

static bool do_what_is_due(struct lender *lender)
{
	return shrink(lender) || end_a_notice(lender) || lender_free_departed(lender) ||
	       lender_trim_a_volume(lender) || loosen_a_chunk(lender);
}

/* A lazy page that was read since it was advised makes the kernel's reclaim stall. */
static void advise_again(struct lender *lender)
{
	for (unsigned i = 0; i < ADVISED_AT_ONCE && !list_empty(&lender->read); i++) {
		struct chunk *chunk = list_first(&lender->read, struct chunk, read_link);
		list_remove(&chunk->read_link);
		uint32_t first = arena_first_slot(&lender->arena, chunk);
		pthread_mutex_unlock(&lender->lock);
		arena_advise(&lender->arena, first, lender->arena.chunk_slots);
		pthread_mutex_lock(&lender->lock);
	}
}

static void fade_utilities(struct lender *lender, uint64_t now)
{
	double turnover = (double)(lender->requests - lender->requests_when_tidied) /
			  (double)max_u64(lender_capacity(lender), 1);
	lender->requests_when_tidied = lender->requests;
	list_for_each (at, &lender->tenants)
		utility_fade(&container_of(at, struct tenant, link)->utility,
			     now - lender->tidied_at, turnover);
}

uint64_t lender_maintain(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	uint64_t now = lender->options.now();
	if (now >= lender->tidied_at + SECOND) {
		fade_utilities(lender, now);
		lender_update_volume_curves(lender, now);
		lender->tidied_at = now;
		lender_expire_accounts(lender, now);
		lender_expire_mounts(lender, now);
		lender_pack(lender, now);
		advise_again(lender);
	}
	uint64_t due = repeat(lender, do_what_is_due, SLOTS_AT_ONCE)
			       ? now
			       : min_u64(next_notice_ends(lender), lender->tidied_at + SECOND);
	pthread_mutex_unlock(&lender->lock);
	return due;
}

struct event *lender_wakeup(struct lender *lender)
{
	return &lender->wakeup;
}

/* Following the budget, and other work that grows with the loan. It goes a chunk at a time, and the
 * lock is taken anew for each. */
#include "cache/lender/volume/curves.h"
#include "cache/lender/volume/shared_index.h"

enum {
	SLOTS_AT_ONCE = 16 * 1024, /* in one call */
	SLOTS_UNHURRIED = 1024,	   /* the caller may be a real-time thread, and keep a processor */
	RETURNED_AT_ONCE = 2,	   /* chunks */
	ADVISED_AT_ONCE = 256,
};

/* Takes a step under the lock, if it is given one, and then returns a retired chunk to the kernel.
 * It does so up to `times` times. True if it had not run out of work by then. */
static bool repeat(struct lender *lender, bool (*step)(struct lender *lender), uint32_t times)
{
	for (; times; times--) {
		pthread_mutex_lock(&lender->lock);
		bool stepped = step && step(lender);
		struct chunk *chunk = arena_begin_return(&lender->arena);
		pthread_mutex_unlock(&lender->lock);

		bool returned = chunk && arena_return(&lender->arena, chunk);
		if (chunk) {
			pthread_mutex_lock(&lender->lock);
			arena_end_return(&lender->arena, chunk, returned);
			pthread_mutex_unlock(&lender->lock);
		}
		if (!stepped && !returned)
			return false;
	}
	return true;
}

void lender_return_chunks(struct lender *lender)
{
	if (lender->arena.chunks_retired && repeat(lender, NULL, RETURNED_AT_ONCE))
		event_signal(&lender->wakeup);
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
	struct chunk *chunk = tenant_coldest(lender_next_to_give(lender, NULL, now));
	counter_add(lender->options.counters, COUNTER_lender_given_back_bytes,
		    arena_chunk_cost(&lender->arena));
	const struct account *account = chunk->tenant->account;
	if (grace_ns && (!account || account->connections) && chunk->used)
		lender_give_notice(lender, chunk, now + grace_ns, 0);
	else
		lender_drop_chunk(lender, chunk);
	return true;
}

bool lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns)
{
	pthread_mutex_lock(&lender->lock);
	lender->budget_bytes = min_u64(bytes, lender->options.limit_bytes);
	lender->grace_ns = grace_ns;
	pthread_mutex_unlock(&lender->lock);
	uint32_t slots = grace_ns ? SLOTS_UNHURRIED : SLOTS_AT_ONCE;
	bool more = repeat(lender, shrink, slots / lender->arena.chunk_slots);
	if (more)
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

/* True if there are more. */
static bool make_some_lazy(struct lender *lender, uint32_t most)
{
	pthread_mutex_lock(&lender->lock);
	uint32_t first = lender->made_lazy;
	uint32_t count = (uint32_t)min_u64(less(lender->arena.chunk_limit, first), most);
	lender->made_lazy += count;
	pthread_mutex_unlock(&lender->lock);
	for (uint32_t i = 0; i < count; i++)
		arena_make_lazy(&lender->arena, first + i);
	return count == most;
}

static bool do_what_is_due(struct lender *lender)
{
	return shrink(lender) || end_a_notice(lender) || lender_free_departed(lender) ||
	       lender_trim_a_volume(lender);
}

static void fade_utilities(struct lender *lender, uint64_t now)
{
	double turnover = (double)(lender->requests - lender->requests_at_tick) /
			  (double)max_u64(lender_capacity(lender), 1);
	lender->requests_at_tick = lender->requests;
	list_for_each (at, &lender->tenants)
		utility_fade(&container_of(at, struct tenant, link)->utility,
			     now - lender->ticked_at, turnover);
}

/* What is done once a second. `ticked_at` is this thread's alone. */
static void tick(struct lender *lender, uint64_t now)
{
	pthread_mutex_lock(&lender->lock);
	fade_utilities(lender, now);
	lender->ticked_at = now;
	lender_expire_accounts(lender, now);
	lender_expire_mounts(lender, now);
	lender_pack(lender, now);

	/* A lazy page that was read since it was advised makes the kernel's reclaim stall. */
	uint32_t firsts[ADVISED_AT_ONCE], count = 0;
	while (count < ADVISED_AT_ONCE && !list_empty(&lender->read)) {
		struct chunk *chunk = list_first(&lender->read, struct chunk, read_link);
		list_remove(&chunk->read_link);
		firsts[count++] = arena_first_slot(&lender->arena, chunk);
	}
	pthread_mutex_unlock(&lender->lock);
	volume_curves_state(lender, now);
	for (uint32_t i = 0; i < count; i++)
		arena_advise(&lender->arena, firsts[i], lender->arena.chunk_slots);
}

uint64_t lender_maintain(struct lender *lender)
{
	uint64_t now = lender->options.now();
	if (now >= lender->ticked_at + SECOND)
		tick(lender, now);
	uint32_t chunks = SLOTS_AT_ONCE / lender->arena.chunk_slots;
	if (repeat(lender, do_what_is_due, chunks) || make_some_lazy(lender, chunks))
		return now;
	pthread_mutex_lock(&lender->lock);
	uint64_t due = min_u64(next_notice_ends(lender), lender->ticked_at + SECOND);
	pthread_mutex_unlock(&lender->lock);
	return due;
}

struct event *lender_wakeup(struct lender *lender)
{
	return &lender->wakeup;
}

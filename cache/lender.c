#include "cache/shelf.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/clock.h"

enum { ADVISED_AT_ONCE = 256 };

int lender_create(const struct lender_options *options, struct lender **out, struct error *why)
{
	struct lender *lender = calloc(1, sizeof(*lender));
	if (!lender)
		return error_set(why, -ENOMEM, "out of memory while starting the lender");
	lender->options = *options;
	if (!options->now)
		lender->options.now = clock_now;
	lender->random = options->seed;
	if (!options->seed && getrandom(&lender->random, sizeof(lender->random), 0) < 0)
		lender->random = clock_now();
	lender->budget_bytes = options->limit_bytes;
	thread_init_lock(&lender->lock);
	list_init(&lender->accounts);
	list_init(&lender->tenants);
	list_init(&lender->leaving);
	list_init(&lender->read);

	int err = arena_init(&lender->arena, options->limit_bytes, options->pinned, why);
	if (!err && (table_init(&lender->accounts_by_id) ||
		     table_init(&lender->tenants_by_volume) || shelf_create(lender)))
		err = error_set(why, -ENOMEM, "out of memory while starting the lender");
	if (err) {
		lender_destroy(lender);
		return err;
	}
	*out = lender;
	return 0;
}

void lender_drop_chunk(struct lender *lender, struct chunk *chunk)
{
	if (chunk->leaves_at)
		lender->leaving_count--;
	tenant_drop_chunk(chunk);
}

void lender_give_notice(struct lender *lender, struct chunk *chunk, uint64_t leaves_at,
			uint32_t flags)
{
	tenant_give_notice(chunk, leaves_at, flags);
	list_append(&lender->leaving, &chunk->link);
	lender->leaving_count++;
}

void lender_destroy(struct lender *lender)
{
	if (!lender)
		return;
	lender_forget_everyone(lender);
	if (lender->keeper.destroy)
		lender->keeper.destroy(lender->keeper.watcher.self);
	table_destroy(&lender->accounts_by_id);
	table_destroy(&lender->tenants_by_volume);
	arena_destroy(&lender->arena);
	pthread_mutex_destroy(&lender->lock);
	free(lender);
}

uint32_t lender_budget_chunks(const struct lender *lender)
{
	return (uint32_t)min_u64(lender->budget_bytes / arena_chunk_cost(&lender->arena),
				 lender->arena.chunk_limit);
}

uint64_t lender_capacity(const struct lender *lender)
{
	return lender->draining
		       ? 0
		       : (uint64_t)lender_budget_chunks(lender) * lender->arena.chunk_slots;
}

/* Moves one chunk towards the budget; false once there is nothing to do. */
static bool shrink_one(struct lender *lender, uint64_t grace_ns)
{
	uint32_t counted = lender->arena.chunks_held - (grace_ns ? lender->leaving_count : 0);
	if (counted <= lender_budget_chunks(lender))
		return false;
	if (shelf_give_way(lender, NULL))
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

void lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns)
{
	pthread_mutex_lock(&lender->lock);
	lender->budget_bytes = min_u64(bytes, lender->options.limit_bytes);
	while (shrink_one(lender, grace_ns))
		thread_share_lock(&lender->lock);
	pthread_mutex_unlock(&lender->lock);
}

void lender_set_limit(struct lender *lender, uint64_t bytes)
{
	pthread_mutex_lock(&lender->lock);
	lender->options.limit_bytes = bytes;
	pthread_mutex_unlock(&lender->lock);
}

void lender_set_firm(struct lender *lender, bool firm)
{
	struct arena *arena = &lender->arena;
	arena->firm = firm;
	pthread_mutex_lock(&lender->lock);
	for (uint32_t i = 0, seen = 0; i < arena->chunk_limit && seen < arena->chunks_held; i++) {
		if (!arena->chunks[i].tenant)
			continue;
		seen++;
		if (firm)
			arena_cancel_advice(arena, &arena->chunks[i]);
		else
			arena_advise(arena, i * arena->chunk_slots, arena->chunk_slots);
		thread_share_lock(&lender->lock);
	}
	pthread_mutex_unlock(&lender->lock);
}

/* Returns when the next chunk is due to leave. */
static uint64_t end_notices(struct lender *lender, uint64_t now)
{
	while (lender->leaving_count) {
		struct chunk *chunk = list_first(&lender->leaving, struct chunk, link);
		if (chunk->leaves_at > now)
			return chunk->leaves_at;
		lender_drop_chunk(lender, chunk);
		thread_share_lock(&lender->lock);
	}
	return NEVER;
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

static void fade_appetites(struct lender *lender, uint64_t now)
{
	double turnover = (double)(lender->requests - lender->requests_when_tidied) /
			  (double)max_u64(lender_capacity(lender), 1);
	lender->requests_when_tidied = lender->requests;
	list_for_each (at, &lender->tenants)
		appetite_fade(&container_of(at, struct tenant, link)->appetite,
			      now - lender->tidied_at, turnover);
}

uint64_t lender_tend(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	uint64_t now = lender->options.now();
	uint64_t due = end_notices(lender, now);
	if (now >= lender->tidied_at + SECOND) {
		fade_appetites(lender, now);
		lender->tidied_at = now;
		lender_forget_the_departed(lender, now);
		lender_pack(lender, now);
		advise_again(lender);
	}
	due = min_u64(due, lender->tidied_at + SECOND);
	pthread_mutex_unlock(&lender->lock);
	return due;
}

static struct lender_borrower_report describe(const struct lender *lender,
					      const struct account *account)
{
	struct lender_borrower_report row = { .connected = account->connections != 0 };
	memcpy(row.name, account->name, sizeof(row.name));
	for (unsigned i = 0; i < CLASSES_MAX; i++) {
		const struct tenant *tenant = account->tenants[i];
		if (!tenant)
			continue;
		row.bytes += tenant->chunk_count * arena_chunk_cost(&lender->arena);
		row.pages += tenant->pages + tenant->leaving_pages;
		row.hits += tenant->hits;
	}
	return row;
}

struct lender_report lender_report(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	struct lender_report report = {
		.bytes = lender->arena.chunks_held * arena_chunk_cost(&lender->arena),
		.pinned = lender->arena.pinned,
		.wanted = lender->options.now() < lender->wanted_until,
		.budget_bytes = lender->budget_bytes,
		.limit_bytes = lender->options.limit_bytes,
	};
	list_for_each (at, &lender->tenants) {
		const struct tenant *tenant = container_of(at, struct tenant, link);
		report.pages += tenant->pages + tenant->leaving_pages;
	}
	list_for_each (at, &lender->accounts)
		report.borrowers +=
			describe(lender, container_of(at, struct account, link)).bytes != 0;
	pthread_mutex_unlock(&lender->lock);
	return report;
}

unsigned lender_borrowers(struct lender *lender, struct lender_borrower_report *rows, unsigned most)
{
	unsigned count = 0;
	pthread_mutex_lock(&lender->lock);
	list_for_each (at, &lender->accounts) {
		struct lender_borrower_report row =
			describe(lender, container_of(at, struct account, link));
		if (count < most && (row.bytes || row.hits))
			rows[count++] = row;
	}
	pthread_mutex_unlock(&lender->lock);
	return count;
}

/* The lender's life, its size and its reports. */
#include "cache/lender/volume/shared_index.h"

#include <stdlib.h>
#include <sys/random.h>

#include "cache/lender/volume/curves.h"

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
	lender->departed.departed = true;
	lender->made_lazy = UINT32_MAX;
	thread_init_lock(&lender->turnstile);
	thread_init_fair_lock(&lender->lock);
	list_init(&lender->accounts);
	list_init(&lender->tenants);
	list_init(&lender->leaving);
	list_init(&lender->read);
	list_init(&lender->mounts);

	int err = arena_init(&lender->arena, options->limit_bytes, options->memory, why);
	if (!err &&
	    (table_init(&lender->accounts_by_id) || table_init(&lender->tenants_by_volume) ||
	     shared_index_create(lender) || volume_curves_create(lender)))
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
	lender->giver = NULL;
	tenant_drop_chunk(chunk);
}

void lender_give_notice(struct lender *lender, struct chunk *chunk, uint64_t leaves_at,
			uint32_t flags)
{
	lender->giver = NULL;
	tenant_give_notice(chunk, leaves_at, flags);
	list_append(&lender->leaving, &chunk->link);
	if (!lender->leaving_count++)
		event_signal(&lender->wakeup); /* to be back when the notice ends */
}

void lender_destroy(struct lender *lender)
{
	if (!lender)
		return;
	lender_destroy_accounts(lender);
	lender_expire_mounts(lender, NEVER);
	volume_curves_destroy(lender->curves);
	shared_index_destroy(lender->shared);
	table_destroy(&lender->accounts_by_id);
	table_destroy(&lender->tenants_by_volume);
	arena_destroy(&lender->arena);
	pthread_mutex_destroy(&lender->lock);
	pthread_mutex_destroy(&lender->turnstile);
	free(lender);
}

uint32_t lender_budget_chunks(const struct lender *lender)
{
	return (uint32_t)min_u64(lender->budget_bytes / arena_chunk_cost(&lender->arena),
				 lender->arena.chunk_limit);
}

bool lender_is_full(const struct lender *lender)
{
	return lender->arena.chunks_held >= lender_budget_chunks(lender);
}

uint64_t lender_capacity(const struct lender *lender)
{
	return lender->draining
		       ? 0
		       : (uint64_t)lender_budget_chunks(lender) * lender->arena.chunk_slots;
}

void lender_set_limit(struct lender *lender, uint64_t bytes)
{
	pthread_mutex_lock(&lender->lock);
	lender->options.limit_bytes = bytes;
	pthread_mutex_unlock(&lender->lock);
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

struct lender_report lender_report_brief(struct lender *lender)
{
	const struct arena *arena = &lender->arena;
	pthread_mutex_lock(&lender->lock);
	struct lender_report report = {
		.bytes = (arena->chunks_held + arena->chunks_retired) * arena_chunk_cost(arena),
		.memory = arena->kind,
		.wanted = lender->options.now() < lender->wanted_until,
		.budget_bytes = lender->budget_bytes,
		.limit_bytes = lender->options.limit_bytes,
	};
	pthread_mutex_unlock(&lender->lock);
	return report;
}

struct lender_report lender_report(struct lender *lender)
{
	struct lender_report report = lender_report_brief(lender);
	pthread_mutex_lock(&lender->lock);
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

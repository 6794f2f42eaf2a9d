/* Draining private pages. The lender drops nothing that a borrower could still read. It asks for
 * its pages to be moved, a window at a time, and asks again for those that stay. */
#include "cache/lender/state.h"

/* An idle borrower collects its notices once a second. */
#define ASK_AGAIN_AFTER (2500 * MILLISECOND)
#define GONE_AFTER (3 * SECOND)
enum { WINDOW_PAGES = 32 * 1024, TOLD_AT_ONCE = 4 * 1024 };

void lender_set_draining(struct lender *lender, bool draining)
{
	pthread_mutex_lock(&lender->lock);
	lender->draining = draining;
	list_for_each (at, &lender->tenants)
		container_of(at, struct tenant, link)->drain = (struct tenant_drain){ 0 };
	pthread_mutex_unlock(&lender->lock);
}

static void tell_of_next_chunk(struct tenant *tenant)
{
	const struct arena *arena = tenant->arena;
	struct chunk *chunk = list_first(&tenant->chunks, struct chunk, link);
	list_remove(&chunk->link);
	list_append(&tenant->chunks, &chunk->link);
	uint32_t first = arena_first_slot(arena, chunk);
	for (uint32_t slot = first; slot < first + arena->chunk_slots; slot++)
		if (arena->names[slot])
			queue_push(&tenant->account->notices,
				   &(struct page_ref){ arena->names[slot], slot, REF_LEAVING });
	tenant->drain.untold -= min_u64(tenant->drain.untold, chunk->used);
}

/* Returns how many pages it has told of. */
static uint64_t ask_to_move(struct tenant *tenant, uint64_t now)
{
	struct tenant_drain *drain = &tenant->drain;
	const struct queue *notices = &tenant->account->notices;
	if (tenant->pages != drain->pages) {
		drain->pages = tenant->pages;
		drain->moved_at = now;
	}
	bool stalled = now >= drain->moved_at + ASK_AGAIN_AFTER && !notices->length;
	if (!drain->begun || stalled)
		*drain = (struct tenant_drain){ true, tenant->pages, tenant->pages, now };

	uint64_t before = drain->untold;
	while (drain->untold && tenant->pages && notices->length < WINDOW_PAGES &&
	       tenant->pages < drain->untold + WINDOW_PAGES &&
	       before - drain->untold < TOLD_AT_ONCE)
		tell_of_next_chunk(tenant);
	return before - drain->untold;
}

bool lender_drain(struct lender *lender)
{
	uint64_t told = 0;
	pthread_mutex_lock(&lender->lock);
	uint64_t now = lender->options.now();
	list_for_each (at, &lender->accounts) {
		struct account *account = container_of(at, struct account, link);
		if (!lender->draining || told >= TOLD_AT_ONCE)
			break;
		if (!account->connections && now >= account->left_at + GONE_AFTER)
			lender_empty_account(lender, account);
		for (unsigned i = 0; account->connections && i < CLASSES_MAX; i++)
			if (account->tenants[i])
				told += ask_to_move(account->tenants[i], now);
	}
	pthread_mutex_unlock(&lender->lock);
	return told;
}

#include "cache/lender_state.h"

#include "base/clock.h"

/* A tenant keeps its share through a short loss of connection, or a pause between jobs. */
#define ABSENT_AFTER (3 * SECOND)
#define IDLE_AFTER (600 * SECOND)

static bool has_no_claim(const struct tenant *tenant, uint64_t now)
{
	const struct account *account = tenant->account;
	return (account && !account->connections && now >= account->left_at + ABSENT_AFTER) ||
	       now >= tenant->used_at + IDLE_AFTER;
}

/* Who gives up the next chunk: a tenant with no claim, or else the largest. This tends to equal
 * shares for those who want more, while those who want less keep all that they have. */
static struct tenant *next_to_give(const struct lender *lender, const struct tenant *except,
				   uint64_t now)
{
	struct tenant *largest = NULL;
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (tenant == except || !tenant->chunk_count)
			continue;
		if (has_no_claim(tenant, now))
			return tenant;
		if (!largest || tenant->chunk_count > largest->chunk_count)
			largest = tenant;
	}
	return largest;
}

/* How many chunks the giver owes the taker. */
static uint32_t owed(const struct tenant *giver, const struct tenant *taker, uint64_t now)
{
	if (!giver)
		return 0;
	if (has_no_claim(giver, now))
		return giver->chunk_count;
	if (giver->chunk_count <= taker->chunk_count)
		return 0;
	return (giver->chunk_count - taker->chunk_count) / 2;
}

bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now)
{
	if (lender->arena.chunks_held >= lender_budget_chunks(lender)) {
		struct tenant *giver = next_to_give(lender, tenant, now);
		if (!owed(giver, tenant, now))
			return false;
		struct chunk *chunk = tenant_coldest(giver);
		counter_add(lender->options.counters, COUNTER_lender_evicted, chunk->used);
		lender_drop_chunk(lender, chunk);
	}
	return tenant_grow(tenant);
}

uint64_t lender_room(const struct lender *lender, const struct tenant *tenant, uint64_t now)
{
	static const struct tenant newcomer;
	if (lender->draining)
		return 0;
	tenant = tenant ?: &newcomer;
	uint64_t chunks = tenant->chunk_count;
	if (lender->arena.chunks_held < lender_budget_chunks(lender))
		chunks += lender_budget_chunks(lender) - lender->arena.chunks_held;
	else
		chunks += owed(next_to_give(lender, tenant, now), tenant, now);
	return chunks * lender->arena.chunk_slots - tenant->pages;
}

struct tenant *lender_next_to_shrink(const struct lender *lender, uint64_t now)
{
	return next_to_give(lender, NULL, now);
}

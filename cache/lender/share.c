/* Which tenant gets a chunk, and which gives one up. Chunks move one at a time, when a tenant wants
 * one, from whoever is furthest above its planned share. So what a tenant leaves unused, of its
 * share or of its minimum, goes equally to the rest. */
#include "cache/lender/volume/shared_index.h"

/* With more tenants than chunks, one that has none may take a last chunk unused for this long. */
#define LAST_CHUNK_IDLE_AFTER (3 * SECOND)
/* An idle borrower collects its notices once a second. */
#define PACKED_WITHIN (3 * SECOND)
#define GIVER_KEPT_FOR (10 * MILLISECOND)
enum { FEW_BORROWERS = 16 };
enum { PACKED_AT_ONCE = 8 * 1024 }; /* slots */
enum { WEIGHED_AT_ONCE = 4096 };    /* chunks */

/* In the order in which they give up chunks. */
enum reclaim_rank { WITHOUT_CLAIM, ABOVE_FLOOR, IDLE_LAST_CHUNK, AT_FLOOR, ASSURED };

static enum reclaim_rank rank_of(const struct tenant *tenant, uint64_t now)
{
	if (tenant->chunk_count <= tenant_assured_chunks(tenant, now))
		return ASSURED;
	if (!tenant_has_claim(tenant, now))
		return WITHOUT_CLAIM;
	if (tenant->chunk_count == 1 && now >= tenant->used_at + LAST_CHUNK_IDLE_AFTER)
		return IDLE_LAST_CHUNK;
	return tenant->chunk_count > max_u64(tenant->floor_chunks, 1) ? ABOVE_FLOOR : AT_FLOOR;
}

static int64_t surplus(const struct lender *lender, const struct tenant *tenant)
{
	return (int64_t)tenant->chunk_count -
	       (tenant->planned ? tenant->target_chunks : lender->equal_chunks);
}

struct tenant *lender_next_to_give(const struct lender *lender, const struct tenant *taker,
				   uint64_t now)
{
	struct tenant *giver = NULL;
	enum reclaim_rank lowest = ASSURED;
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (tenant == taker || !tenant->chunk_count)
			continue;
		enum reclaim_rank rank = rank_of(tenant, now);
		if (!giver || rank < lowest ||
		    (rank == lowest && surplus(lender, tenant) > surplus(lender, giver))) {
			giver = tenant;
			lowest = rank;
		}
	}
	return giver;
}

/* Every put to a full lender asks this, and among many borrowers the search would cost more than
 * the put. So its result stands for a moment, unless a chunk moves. What is owed is never stale. */
static struct tenant *likely_giver(struct lender *lender, const struct tenant *taker, uint64_t now)
{
	if (lender->accounts_by_id.count <= FEW_BORROWERS)
		return lender_next_to_give(lender, taker, now);
	if (!lender->giver || now >= lender->giver_until) {
		lender->giver = lender_next_to_give(lender, NULL, now);
		lender->giver_until = now + GIVER_KEPT_FOR;
	}
	return lender->giver == taker ? lender_next_to_give(lender, taker, now) : lender->giver;
}

/* How many chunks the giver owes the taker. */
static uint64_t owed(const struct lender *lender, const struct tenant *giver,
		     const struct tenant *taker, uint64_t now)
{
	enum reclaim_rank rank = giver ? rank_of(giver, now) : ASSURED;
	if (rank == ASSURED)
		return 0;
	uint32_t assured = tenant_assured_chunks(giver, now);
	if (rank == WITHOUT_CLAIM)
		return giver->chunk_count - assured;
	if (taker->pages < taker->min_pages)
		return 1;
	int64_t gap = surplus(lender, giver) - surplus(lender, taker);
	if (rank == AT_FLOOR)
		return 0;
	/* Across a gap of one, the two would pass a chunk back and forth. */
	if (rank == IDLE_LAST_CHUNK || gap < 2)
		return !taker->chunk_count;
	return min_u64((uint64_t)gap / 2,
		       giver->chunk_count - max_u64(assured, giver->floor_chunks));
}

/* Quotas are in pages, and are kept in chunks. So a class that has lost pages here and there is
 * packed, which only its borrower can ask for, since it must learn the new slots. */
static bool can_pack(const struct lender *lender, const struct tenant *tenant)
{
	return tenant->account && tenant->account->connections && !lender->draining &&
	       (tenant->min_pages || tenant->max_pages != NO_MAXIMUM);
}

/* Packs the emptier chunks, as far as the others have slots. Returns what is `left` to pack. */
static uint32_t pack_spare(struct lender *lender, struct tenant *tenant, uint32_t left,
			   uint64_t now)
{
	uint64_t slots = lender->arena.chunk_slots;
	uint64_t pages = tenant->pages, chunks = tenant->chunk_count;
	if (tenant->leaving_pages)
		return left;
	unsigned weighed = 0;
	list_for_each (at, &tenant->open) {
		struct chunk *chunk = container_of(at, struct chunk, open_link);
		if (weighed++ == WEIGHED_AT_ONCE) { /* the next call starts here */
			list_remove(&tenant->open);
			list_append(at, &tenant->open);
			break;
		}
		if (!left || tenant->chunk_count * slots < pages + slots)
			break;
		if (chunk->used && chunk->used * chunks <= pages) {
			lender_give_notice(lender, chunk, now + PACKED_WITHIN, REF_PACKING);
			left--;
		}
	}
	return left;
}

void lender_pack(struct lender *lender, uint64_t now)
{
	uint32_t left = PACKED_AT_ONCE / lender->arena.chunk_slots;
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (can_pack(lender, tenant))
			left = pack_spare(lender, tenant, left, now);
	}
}

bool lender_awaits_packing(struct lender *lender, struct tenant *tenant, uint64_t now)
{
	if (!lender_is_full(lender))
		return false;
	pack_spare(lender, tenant, PACKED_AT_ONCE / lender->arena.chunk_slots, now);
	return tenant->leaving_pages;
}

/* A chunk that is packed takes a moment to come free, so another is looked for. */
static bool take_a_chunk(struct lender *lender, const struct tenant *taker, uint64_t now)
{
	for (uint32_t left = PACKED_AT_ONCE / lender->arena.chunk_slots; left; left--) {
		struct tenant *giver = likely_giver(lender, taker, now);
		if (!owed(lender, giver, taker, now))
			break;
		struct chunk *chunk = tenant_coldest(giver);
		if (can_pack(lender, giver) && chunk->used &&
		    giver->pages - chunk->used < giver->min_pages) {
			lender_give_notice(lender, chunk, now + PACKED_WITHIN, REF_PACKING);
			continue;
		}
		counter_add(lender->options.counters, COUNTER_lender_evicted, chunk->used);
		lender_drop_chunk(lender, chunk);
		return true;
	}
	return false;
}

bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now)
{
	tenant->short_at = now;
	shared_index_drop_duplicates(lender, tenant);
	if (lender_is_full(lender)) {
		lender_plan(lender, now);
		if (!take_a_chunk(lender, tenant, now))
			return false;
	}
	return tenant_grow(tenant);
}

uint64_t lender_room(struct lender *lender, const struct tenant *tenant, uint64_t now)
{
	static const struct tenant newcomer;
	if (lender->draining)
		return 0;
	tenant = tenant ?: &newcomer;
	uint64_t chunks = tenant->chunk_count;
	if (!lender_is_full(lender)) {
		chunks += lender_budget_chunks(lender) - lender->arena.chunks_held;
	} else {
		const struct tenant *giver = likely_giver(lender, tenant, now);
		if (giver && (!giver->account || giver->account != tenant->account))
			chunks += owed(lender, giver, tenant, now);
	}
	return chunks * lender->arena.chunk_slots - tenant->pages;
}

uint64_t lender_unassured(const struct lender *lender, uint64_t now)
{
	uint64_t assured = 0;
	list_for_each (at, &lender->tenants)
		assured += tenant_assured_chunks(container_of(at, struct tenant, link), now);
	return less(lender_capacity(lender), assured * lender->arena.chunk_slots);
}

#include "cache/lender/tenant.h"

#include <stdlib.h>

#include "cache/lender/volume/shared_index.h"

/* A tenant keeps its share through a short loss of connection, or a pause between jobs. */
#define ABSENT_AFTER (3 * SECOND)
#define IDLE_AFTER (600 * SECOND)
/* A volume's minimum outlasts a restart of the nodes that keep stating it. */
#define QUOTA_LAPSES_AFTER (3600 * SECOND)
enum { CHUNKS_COMPARED = 8, NOTICES_MAX = 1 << 22 };

struct tenant *tenant_create(struct arena *arena, uint64_t seed)
{
	struct tenant *tenant = calloc(1, sizeof(*tenant));
	if (!tenant)
		return NULL;
	tenant->replace = replace_create(REPLACE_AUTO, arena->nodes, seed);
	if (!tenant->replace) {
		free(tenant);
		return NULL;
	}
	tenant->max_pages = NO_MAXIMUM;
	tenant->arena = arena;
	list_init(&tenant->chunks);
	list_init(&tenant->open);
	queue_init(&tenant->scan_fifo, sizeof(struct scan_fifo_entry));
	return tenant;
}

void tenant_destroy(struct tenant *tenant)
{
	replace_destroy(tenant->replace);
	queue_clear(&tenant->scan_fifo);
	free(tenant);
}

void tenant_set_quota(struct tenant *tenant, const struct class_quota *quota, uint64_t now)
{
	tenant->max_pages = quota->max_pages;
	tenant->min_pages = min_u64(min_u64(quota->min_pages, quota->max_pages), NO_SLOT);
	tenant->quota_at = now;
	tenant->policy = quota->policy <= REPLACE_RANDOM ? quota->policy : REPLACE_AUTO;
	replace_set_policy(tenant->replace, tenant->policy);
}

static bool is_absent(const struct tenant *tenant, uint64_t now)
{
	const struct account *account = tenant->account;
	return account && (account->departed ||
			   (!account->connections && now >= account->left_at + ABSENT_AFTER));
}

bool tenant_has_claim(const struct tenant *tenant, uint64_t now)
{
	return !is_absent(tenant, now) && now < tenant->used_at + IDLE_AFTER;
}

uint32_t tenant_assured_chunks(const struct tenant *tenant, uint64_t now)
{
	if (!tenant->min_pages || is_absent(tenant, now) ||
	    now >= tenant->quota_at + QUOTA_LAPSES_AFTER)
		return 0;
	uint32_t slots = tenant->arena->chunk_slots;
	return (uint32_t)min_u64((tenant->min_pages + slots - 1) / slots, tenant->chunk_count);
}

bool tenant_grow(struct tenant *tenant)
{
	struct chunk *chunk = arena_take(tenant->arena, tenant);
	if (!chunk)
		return false;
	list_append(&tenant->chunks, &chunk->link);
	list_append(&tenant->open, &chunk->open_link);
	tenant->chunk_count++;
	return true;
}

void tenant_hit(struct tenant *tenant, struct chunk *chunk, const struct page_ref *ref)
{
	tenant->hits++;
	chunk->hits++;
	if (!chunk->leaves_at)
		replace_hit(tenant->replace, ref->slot, ref->name);
}

uint32_t tenant_find_slot(const struct tenant *tenant)
{
	list_for_each (at, &tenant->open) {
		uint32_t slot =
			arena_find_slot(tenant->arena, container_of(at, struct chunk, open_link));
		if (slot != NO_SLOT)
			return slot;
	}
	return NO_SLOT;
}

void tenant_store(struct tenant *tenant, uint32_t slot, uint64_t name)
{
	struct chunk *chunk = arena_chunk_of(tenant->arena, slot);
	arena_take_slot(tenant->arena, slot, name);
	if (chunk->used == tenant->arena->chunk_slots)
		list_remove(&chunk->open_link);
	replace_insert(tenant->replace, slot, name);
	tenant->pages++;
}

void tenant_free(struct tenant *tenant, uint32_t slot)
{
	struct chunk *chunk = arena_chunk_of(tenant->arena, slot);
	if (tenant->shared)
		shared_index_remove(tenant->shared, slot);
	if (chunk->leaves_at) {
		tenant->leaving_pages--;
	} else {
		replace_remove(tenant->replace, slot, tenant->arena->names[slot]);
		tenant->pages--;
		if (list_empty(&chunk->open_link))
			list_append(&tenant->open, &chunk->open_link);
	}
	arena_free_slot(tenant->arena, slot);
}

/* A notice that is lost costs the borrower one needless get, so the queue may be bounded. */
static void notify(struct tenant *tenant, uint32_t slot, uint32_t flags)
{
	const struct arena *arena = tenant->arena;
	struct page_ref notice = { arena->names[slot], slot, flags };
	uint64_t most = min_u64(2 * (uint64_t)arena_slot_limit(arena), NOTICES_MAX);
	if (tenant->account && !tenant->account->departed && tenant->account->notices.length < most)
		queue_push(&tenant->account->notices, &notice);
}

void tenant_evict(struct tenant *tenant, uint32_t slot)
{
	notify(tenant, slot, 0);
	tenant_free(tenant, slot);
}

struct chunk *tenant_coldest(struct tenant *tenant)
{
	struct chunk *coldest = NULL;
	uint64_t lowest = UINT64_MAX;
	for (uint32_t i = 0; i < min_u64(tenant->chunk_count, CHUNKS_COMPARED); i++) {
		struct chunk *chunk = list_first(&tenant->chunks, struct chunk, link);
		uint64_t worth = (uint64_t)chunk->used + chunk->hits;
		if (worth < lowest) {
			lowest = worth;
			coldest = chunk;
		}
		chunk->hits /= 2;
		list_remove(&chunk->link);
		list_append(&tenant->chunks, &chunk->link);
	}
	return coldest;
}

void tenant_give_notice(struct chunk *chunk, uint64_t leaves_at, uint32_t flags)
{
	struct tenant *tenant = chunk->tenant;
	const struct arena *arena = tenant->arena;
	uint32_t first = arena_first_slot(arena, chunk);
	for (uint32_t slot = first; slot < first + arena->chunk_slots; slot++) {
		if (arena->names[slot]) {
			replace_remove(tenant->replace, slot, arena->names[slot]);
			notify(tenant, slot, REF_LEAVING | flags);
		}
	}
	tenant->pages -= chunk->used;
	tenant->leaving_pages += chunk->used;
	tenant->chunk_count--;
	tenant->leaving_chunks++;
	list_remove(&chunk->link);
	list_remove(&chunk->open_link);
	chunk->leaves_at = leaves_at;
}

void tenant_drop_chunk(struct chunk *chunk)
{
	struct tenant *tenant = chunk->tenant;
	struct arena *arena = tenant->arena;
	for (uint32_t slot = arena_first_slot(arena, chunk); chunk->used; slot++)
		if (arena->names[slot])
			tenant_evict(tenant, slot);

	--*(chunk->leaves_at ? &tenant->leaving_chunks : &tenant->chunk_count);
	list_remove(&chunk->link);
	list_remove(&chunk->open_link);
	list_remove(&chunk->read_link);
	arena_retire(arena, chunk);
}

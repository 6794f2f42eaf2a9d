#include "cache/lender/volume/shared_index.h"

#include <stdlib.h>

/* The volume whose tenant has every duplicate. */
#define DUPLICATES UINT64_MAX
enum { PEEK_STEPS = 16 };

/* An extent's pages have neighbouring buckets, so a window costs few cache misses. */
static _Atomic uint32_t *bucket_of(const struct shared_index *shared, uint64_t name)
{
	return &shared->buckets[(mix64(extent_of_name(name)) + name % EXTENT_PAGES) &
				shared->bucket_mask];
}

static uint32_t search(const struct shared_index *shared, uint64_t name, uint32_t steps)
{
	uint32_t link = shared->prepared ? *bucket_of(shared, name) : 0;
	for (; link && steps; steps--, link = shared->slots[link - 1].next)
		if (shared->lender->arena.names[link - 1] == name)
			return link - 1;
	return NO_SLOT;
}

uint32_t shared_index_find(const struct shared_index *shared, uint64_t name)
{
	return search(shared, name, UINT32_MAX);
}

/* A slot may move to another chain under it, so the walk is bounded. */
uint32_t shared_index_peek(const struct shared_index *shared, uint64_t name)
{
	uint32_t slot = search(shared, name, PEEK_STEPS);
	if (slot != NO_SLOT)
		__builtin_prefetch(&shared->slots[slot], 1);
	return slot;
}

static void set_link(_Atomic uint32_t *link, uint32_t to)
{
	atomic_store_explicit(link, to, memory_order_relaxed);
}

void shared_index_remove(struct shared_index *shared, uint32_t slot)
{
	struct shared_page *page = &shared->slots[slot];
	_Atomic uint32_t *link = bucket_of(shared, shared->lender->arena.names[slot]);
	while (*link != slot + 1)
		link = &shared->slots[*link - 1].next;
	set_link(link, page->next);
	--*(page->duplicate ? &shared->duplicates : &shared->pages);
	page->salt = page->hit_in = 0;
	page->duplicate = page->stream = page->filler = page->admitted = 0;
}

static void free_tables(struct shared_index *shared)
{
	leases_destroy(&shared->leases);
	free(shared->slots);
	free(shared->buckets);
	free(shared->hot);
	free(shared->stream_ghosts);
	sync_scan_destroy(&shared->sync_scan);
	size_t tables = offsetof(struct shared_index, slots);
	memset((char *)shared + tables, 0, sizeof(*shared) - tables);
}

void shared_index_destroy(struct shared_index *shared)
{
	if (shared)
		free_tables(shared);
	free(shared);
}

int shared_index_create(struct lender *lender)
{
	lender->shared = calloc(1, sizeof(*lender->shared));
	if (!lender->shared)
		return -ENOMEM;
	lender->shared->lender = lender;
	return 0;
}

/* The tables are sized for the limit, so that no request waits for them to grow. They take RAM only
 * where they are used. */
bool shared_index_prepare(struct shared_index *shared)
{
	if (shared->slots)
		return true;
	size_t slots = arena_slot_limit(&shared->lender->arena), buckets = EXTENT_PAGES;
	while (2 * buckets <= slots)
		buckets *= 2;
	shared->slots = calloc(slots + 1, sizeof(*shared->slots));
	shared->buckets = calloc(buckets, sizeof(*shared->buckets));
	shared->bucket_mask = (uint32_t)(buckets - 1);
	shared->hot = calloc(1, sizeof(*shared->hot));
	shared->stream_ghost_count = 8 * (slots / EXTENT_PAGES + 1);
	shared->stream_ghosts = calloc(shared->stream_ghost_count, sizeof(*shared->stream_ghosts));
	if (!leases_init(&shared->leases) && shared->slots && shared->buckets && shared->hot &&
	    shared->stream_ghosts && sync_scan_init(&shared->sync_scan, slots)) {
		shared->prepared = true;
		return true;
	}
	free_tables(shared);
	return false;
}

bool shared_index_takes_duplicates(const struct shared_index *shared)
{
	return !shared->lender->draining && (shared->duplicates || !lender_is_full(shared->lender));
}

bool shared_index_drop_duplicates(struct lender *lender, const struct tenant *taker)
{
	if (!lender_is_full(lender) || !lender->shared->duplicates)
		return false;
	struct tenant *tenant = lender_volume_tenant(lender, DUPLICATES, &NO_QUOTA);
	if (tenant == taker || !tenant->chunk_count)
		return false;
	struct chunk *chunk = tenant_coldest(tenant);
	if (taker)
		counter_add(lender->options.counters, COUNTER_lender_evicted, chunk->used);
	else
		counter_add(lender->options.counters, COUNTER_lender_given_back_bytes,
			    arena_chunk_cost(&lender->arena));
	lender_drop_chunk(lender, chunk);
	return true;
}

void shared_index_add(struct shared_index *shared, uint32_t slot, struct shared_entry entry,
		      uint32_t ref_flags, bool duplicate)
{
	_Atomic uint32_t *bucket = bucket_of(shared, entry.name);
	struct shared_page *page = &shared->slots[slot];
	page->salt = entry.salt;
	page->duplicate = duplicate;
	page->stream = (ref_flags & REF_STREAM) != 0;
	set_link(&page->next, *bucket);
	set_link(bucket, slot + 1);
	++*(duplicate ? &shared->duplicates : &shared->pages);
}

uint32_t shared_index_store(struct request_ctx *ctx, struct tenant *tenant,
			    struct shared_entry entry, uint32_t ref_flags,
			    struct sealed_page sealed)
{
	struct lender *lender = ctx->lender;
	struct shared_index *shared = lender->shared;
	bool duplicate = !tenant;
	uint32_t slot = shared_index_find(shared, entry.name);
	if (slot != NO_SLOT && (duplicate || !shared->slots[slot].duplicate)) {
		/* Its sender found this copy wanting, or raced with the one who sent that. If it is
		 * held, and is bad, the next to read it will send another. */
		if (arena_close(&lender->arena, slot)) {
			incoming_add(&ctx->incoming, &lender->arena, slot, sealed);
			shared->slots[slot].salt = entry.salt;
		}
		return slot;
	}
	if (slot != NO_SLOT)
		lender_free(lender, slot);

	if (duplicate) {
		tenant = lender_volume_tenant(lender, DUPLICATES, &NO_QUOTA);
		if (lender_is_full(lender))
			ctx->cannot_grow = tenant;
	}
	struct page_ref ref = { entry.name, NO_SLOT, ref_flags };
	slot = lender_store(ctx, tenant, &ref, sealed);
	if (slot != NO_SLOT)
		shared_index_add(shared, slot, entry, ref_flags, duplicate);
	return slot;
}

#include "cache/lender/volume/shared_index.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The volume whose tenant has every duplicate. */
#define DUPLICATES UINT64_MAX

struct shared_index *shared_index_of(const struct lender *lender)
{
	return lender->keeper.watcher.self;
}

/* An extent's pages have neighbouring buckets, so a window costs few cache misses. */
static uint32_t *bucket_of(const struct shared_index *shared, uint64_t name)
{
	return &shared->buckets[(mix64(extent_of_name(name)) + name % EXTENT_PAGES) &
				shared->bucket_mask];
}

uint32_t shared_index_find(const struct shared_index *shared, uint64_t name)
{
	uint32_t link = shared->slots ? *bucket_of(shared, name) : 0;
	while (link && shared->lender->arena.names[link - 1] != name)
		link = shared->slots[link - 1].next;
	return link ? link - 1 : NO_SLOT;
}

static void forget(void *self, struct tenant *tenant, uint32_t slot, uint64_t name)
{
	(void)tenant;
	struct shared_index *shared = self;
	struct shared_page *page = &shared->slots[slot];
	uint32_t *link = bucket_of(shared, name);
	while (*link != slot + 1)
		link = &shared->slots[*link - 1].next;
	*link = page->next;
	--*(page->duplicate ? &shared->duplicates : &shared->pages);
	*page = (struct shared_page){ 0 };
}

static void free_tables(struct shared_index *shared)
{
	leases_destroy(&shared->leases);
	free(shared->slots);
	free(shared->buckets);
	free(shared->hot);
	free(shared->stream_ghosts);
	sync_scan_destroy(&shared->sync_scan);
	*shared = (struct shared_index){ .lender = shared->lender, .heaviest = shared->heaviest };
}

static void destroy(void *self)
{
	free_tables(self);
	free(self);
}

int shared_index_create(struct lender *lender)
{
	struct shared_index *shared = calloc(1, sizeof(*shared));
	if (!shared)
		return -ENOMEM;
	shared->lender = lender;
	lender->keeper = (struct volume_keeper){ .serve = shared_index_serve,
						 .destroy = destroy,
						 .watcher = { .freed = forget, .self = shared } };
	return 0;
}

/* The tables are sized for the limit, so that no request waits for them to grow. They take RAM only
 * where they are used. */
bool shared_index_prepare(struct shared_index *shared)
{
	if (shared->slots)
		return true;
	const struct arena *arena = &shared->lender->arena;
	size_t slots = (size_t)arena->chunk_limit * arena->chunk_slots, buckets = EXTENT_PAGES;
	while (2 * buckets <= slots)
		buckets *= 2;
	shared->slots = calloc(slots + 1, sizeof(*shared->slots));
	shared->buckets = calloc(buckets, sizeof(*shared->buckets));
	shared->bucket_mask = (uint32_t)(buckets - 1);
	shared->hot = calloc(1, sizeof(*shared->hot));
	shared->stream_ghost_count = 8 * (slots / EXTENT_PAGES + 1);
	shared->stream_ghosts = calloc(shared->stream_ghost_count, sizeof(*shared->stream_ghosts));
	if (!leases_init(&shared->leases) && shared->slots && shared->buckets && shared->hot &&
	    shared->stream_ghosts && sync_scan_init(&shared->sync_scan, slots))
		return true;
	free_tables(shared);
	return false;
}

static bool has_unused_chunk(const struct lender *lender)
{
	return lender->arena.chunks_held < lender_budget_chunks(lender);
}

bool shared_index_takes_duplicates(const struct shared_index *shared)
{
	return !shared->lender->draining &&
	       (shared->duplicates || has_unused_chunk(shared->lender));
}

bool shared_index_drop_duplicates(struct lender *lender, const struct tenant *taker)
{
	if (has_unused_chunk(lender) || !shared_index_of(lender)->duplicates)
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

/* Whoever sends a page that is here found this copy wanting, or raced with its sender. */
static uint32_t overwrite(struct shared_index *shared, uint32_t slot, uint64_t salt,
			  const void *record)
{
	memcpy(arena_record(&shared->lender->arena, slot), record, sizeof(struct record));
	shared->slots[slot].salt = salt;
	return slot;
}

void shared_index_add(struct shared_index *shared, uint32_t slot, struct shared_entry entry,
		      uint32_t ref_flags, bool duplicate)
{
	uint32_t *bucket = bucket_of(shared, entry.name);
	shared->slots[slot] = (struct shared_page){ .salt = entry.salt,
						    .next = *bucket,
						    .duplicate = duplicate,
						    .stream = (ref_flags & REF_STREAM) != 0 };
	*bucket = slot + 1;
	++*(duplicate ? &shared->duplicates : &shared->pages);
}

uint32_t shared_index_store(struct request_ctx *ctx, struct tenant *tenant,
			    struct shared_entry entry, uint32_t ref_flags, const void *record)
{
	struct lender *lender = ctx->lender;
	struct shared_index *shared = shared_index_of(lender);
	bool duplicate = !tenant;
	uint32_t slot = shared_index_find(shared, entry.name);
	if (slot != NO_SLOT && (duplicate || !shared->slots[slot].duplicate))
		return overwrite(shared, slot, entry.salt, record);
	if (slot != NO_SLOT)
		lender_free(lender, slot);

	if (duplicate) {
		tenant = lender_volume_tenant(lender, DUPLICATES, &NO_QUOTA);
		if (!has_unused_chunk(lender))
			ctx->cannot_grow = tenant;
	}
	struct page_ref ref = { entry.name, NO_SLOT, ref_flags };
	slot = lender_store(ctx, tenant, &ref, record);
	if (slot != NO_SLOT)
		shared_index_add(shared, slot, entry, ref_flags, duplicate);
	return slot;
}

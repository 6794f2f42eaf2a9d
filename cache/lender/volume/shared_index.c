#include "cache/lender/volume/shared_index.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The volume whose tenant has every duplicate. */
#define DUPLICATES UINT64_MAX

struct shelf *shelf_of(const struct lender *lender)
{
	return lender->keeper.watcher.self;
}

/* An extent's pages have neighbouring buckets, so a window costs few cache misses. */
static uint32_t *bucket_of(const struct shelf *shelf, uint64_t name)
{
	return &shelf->buckets[(mix64(extent_of_name(name)) + name % EXTENT_PAGES) &
			       shelf->bucket_mask];
}

uint32_t shelf_find(const struct shelf *shelf, uint64_t name)
{
	uint32_t link = shelf->slots ? *bucket_of(shelf, name) : 0;
	while (link && shelf->lender->arena.names[link - 1] != name)
		link = shelf->slots[link - 1].next;
	return link ? link - 1 : NO_SLOT;
}

static void forget(void *self, struct tenant *tenant, uint32_t slot, uint64_t name)
{
	(void)tenant;
	struct shelf *shelf = self;
	struct shelved *page = &shelf->slots[slot];
	uint32_t *link = bucket_of(shelf, name);
	while (*link != slot + 1)
		link = &shelf->slots[*link - 1].next;
	*link = page->next;
	--*(page->duplicate ? &shelf->duplicates : &shelf->pages);
	*page = (struct shelved){ 0 };
}

static void free_tables(struct shelf *shelf)
{
	leases_destroy(&shelf->leases);
	free(shelf->slots);
	free(shelf->buckets);
	free(shelf->heat);
	free(shelf->latecomers);
	convoy_destroy(&shelf->convoy);
	*shelf = (struct shelf){ .lender = shelf->lender, .heaviest = shelf->heaviest };
}

static void destroy(void *self)
{
	free_tables(self);
	free(self);
}

int shelf_create(struct lender *lender)
{
	struct shelf *shelf = calloc(1, sizeof(*shelf));
	if (!shelf)
		return -ENOMEM;
	shelf->lender = lender;
	lender->keeper = (struct volume_keeper){ .serve = shelf_serve,
						 .destroy = destroy,
						 .watcher = { .freed = forget, .self = shelf } };
	return 0;
}

/* The tables are sized for the limit, so that no request waits for them to grow. They take RAM only
 * where they are used. */
bool shelf_prepare(struct shelf *shelf)
{
	if (shelf->slots)
		return true;
	const struct arena *arena = &shelf->lender->arena;
	size_t slots = (size_t)arena->chunk_limit * arena->chunk_slots, buckets = EXTENT_PAGES;
	while (2 * buckets <= slots)
		buckets *= 2;
	shelf->slots = calloc(slots + 1, sizeof(*shelf->slots));
	shelf->buckets = calloc(buckets, sizeof(*shelf->buckets));
	shelf->bucket_mask = (uint32_t)(buckets - 1);
	shelf->heat = calloc(1, sizeof(*shelf->heat));
	shelf->latecomer_count = 8 * (slots / EXTENT_PAGES + 1);
	shelf->latecomers = calloc(shelf->latecomer_count, sizeof(*shelf->latecomers));
	if (!leases_init(&shelf->leases) && shelf->slots && shelf->buckets && shelf->heat &&
	    shelf->latecomers && convoy_init(&shelf->convoy, slots))
		return true;
	free_tables(shelf);
	return false;
}

static bool has_unused_chunk(const struct lender *lender)
{
	return lender->arena.chunks_held < lender_budget_chunks(lender);
}

bool shelf_takes_duplicates(const struct shelf *shelf)
{
	return !shelf->lender->draining && (shelf->duplicates || has_unused_chunk(shelf->lender));
}

bool shelf_give_way(struct lender *lender, const struct tenant *taker)
{
	if (has_unused_chunk(lender) || !shelf_of(lender)->duplicates)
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
static uint32_t overwrite(struct shelf *shelf, uint32_t slot, uint64_t salt, const void *record)
{
	memcpy(arena_record(&shelf->lender->arena, slot), record, sizeof(struct record));
	shelf->slots[slot].salt = salt;
	return slot;
}

void shelf_index(struct shelf *shelf, uint32_t slot, struct shared_entry entry, uint32_t ref_flags,
		 bool duplicate)
{
	uint32_t *bucket = bucket_of(shelf, entry.name);
	shelf->slots[slot] = (struct shelved){ .salt = entry.salt,
					       .next = *bucket,
					       .duplicate = duplicate,
					       .stream = (ref_flags & REF_STREAM) != 0 };
	*bucket = slot + 1;
	++*(duplicate ? &shelf->duplicates : &shelf->pages);
}

uint32_t shelf_store(struct visit *visit, struct tenant *tenant, struct shared_entry entry,
		     uint32_t ref_flags, const void *record)
{
	struct lender *lender = visit->lender;
	struct shelf *shelf = shelf_of(lender);
	bool duplicate = !tenant;
	uint32_t slot = shelf_find(shelf, entry.name);
	if (slot != NO_SLOT && (duplicate || !shelf->slots[slot].duplicate))
		return overwrite(shelf, slot, entry.salt, record);
	if (slot != NO_SLOT)
		lender_free(lender, slot);

	if (duplicate) {
		tenant = lender_volume_tenant(lender, DUPLICATES, &NO_QUOTA);
		if (!has_unused_chunk(lender))
			visit->cannot_grow = tenant;
	}
	struct page_ref ref = { entry.name, NO_SLOT, ref_flags };
	slot = lender_store(visit, tenant, &ref, record);
	if (slot != NO_SLOT)
		shelf_index(shelf, slot, entry, ref_flags, duplicate);
	return slot;
}

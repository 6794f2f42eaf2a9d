/* Storing, reading and freeing one page, private or shared. */
#include "cache/lender/state.h"

static void count(const struct request_ctx *ctx, enum counter_id id)
{
	counter_add(ctx->lender->options.counters, id, 1);
}

struct chunk *lender_find(const struct lender *lender, const struct account *account,
			  const struct page_ref *ref)
{
	struct chunk *chunk = arena_chunk_of(&lender->arena, ref->slot);
	if (!chunk || !chunk->tenant || chunk->tenant->account != account || !ref->name)
		return NULL;
	return lender->arena.names[ref->slot] == ref->name ? chunk : NULL;
}

void lender_free(struct lender *lender, uint32_t slot)
{
	struct chunk *chunk = arena_chunk_of(&lender->arena, slot);
	tenant_free(chunk->tenant, slot);
	if (!chunk->used)
		lender_drop_chunk(lender, chunk);
}

static void note_request(const struct request_ctx *ctx, struct tenant *tenant, bool hit)
{
	tenant->used_at = ctx->now;
	utility_note_request(&tenant->utility, hit,
			     (struct lender_time){ ctx->now, ctx->lender->requests++ });
}

void lender_hit(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref)
{
	tenant_hit(chunk->tenant, chunk, ref);
	note_request(ctx, chunk->tenant, true);
	count(ctx, COUNTER_lender_served);
}

bool lender_still_has(struct lender *lender, uint32_t slot)
{
	struct chunk *chunk = arena_chunk_of(&lender->arena, slot);
	if (arena_was_reclaimed(&lender->arena, slot)) {
		counter_add(lender->options.counters, COUNTER_lender_reclaimed, 1);
		lender_free(lender, slot);
		return false;
	}
	/* A lazy page that has been read is to be advised again. */
	if (lender->arena.kind == ARENA_LAZY && list_empty(&chunk->read_link))
		list_append(&lender->read, &chunk->read_link);
	return true;
}

bool lender_read(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref,
		 struct page_seal *seal, void *page)
{
	/* The kernel may take the memory midway, so it is checked after the copy. */
	memcpy(page, arena_page(&ctx->lender->arena, ref->slot), PAGE_BYTES);
	*seal = *arena_seal(&ctx->lender->arena, ref->slot);
	if (!lender_still_has(ctx->lender, ref->slot))
		return false;
	if (!(ref->flags & REF_MOVING))
		lender_hit(ctx, chunk, ref);
	return true;
}

bool lender_find_room(struct request_ctx *ctx, struct tenant *tenant)
{
	if (tenant->pages >= tenant->max_pages)
		return false;
	if (list_empty(&tenant->open) && ctx->cannot_grow != tenant &&
	    !lender_grow(ctx->lender, tenant, ctx->now))
		ctx->cannot_grow = tenant;
	return !list_empty(&tenant->open);
}

uint32_t lender_offer(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      bool full)
{
	note_request(ctx, tenant, false);
	if (full && !tenant->pages)
		return NO_SLOT;
	uint32_t victim = replace_offer(tenant->replace, ref->name, ref->flags & REF_STREAM, full);
	return full && ref->flags & REF_WARM ? replace_insist(tenant->replace) : victim;
}

uint32_t lender_accept(struct request_ctx *ctx, struct tenant *tenant, uint32_t victim,
		       uint64_t name, struct sealed_page sealed)
{
	if (victim != NO_SLOT) {
		tenant_evict(tenant, victim);
		count(ctx, COUNTER_lender_evicted);
	}
	count(ctx, COUNTER_lender_stored);
	return ctx->stored[ctx->stored_count++] = tenant_store(tenant, name, sealed);
}

uint32_t lender_store(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      struct sealed_page sealed)
{
	if (!tenant || !ref->name || ctx->lender->draining)
		return NO_SLOT;
	bool full = (ref->flags & REF_SWAP) || !lender_find_room(ctx, tenant);
	uint32_t victim = lender_offer(ctx, tenant, ref, full);
	return full && victim == NO_SLOT ? NO_SLOT
					 : lender_accept(ctx, tenant, victim, ref->name, sealed);
}

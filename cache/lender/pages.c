/* The bookkeeping for one page that is stored, read or freed, private or shared. */
#include "cache/lender/volume/shared_index.h"

struct chunk *lender_find(const struct lender *lender, const struct account *account,
			  const struct page_ref *ref)
{
	if (!arena_has(&lender->arena, ref->slot, ref->name))
		return NULL;
	struct chunk *chunk = arena_chunk_of(&lender->arena, ref->slot);
	return chunk->tenant->account == account ? chunk : NULL;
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
	ctx->served++;
}

static void advise_later(struct lender *lender, struct chunk *chunk)
{
	if (lender->arena.kind == ARENA_LAZY && list_empty(&chunk->read_link))
		list_append(&lender->read, &chunk->read_link);
}

static bool survives(struct lender *lender, struct chunk *chunk, uint32_t slot, bool reclaimed)
{
	if (reclaimed) {
		counter_add(lender->options.counters, COUNTER_lender_reclaimed, 1);
		lender_free(lender, slot);
		return false;
	}
	advise_later(lender, chunk); /* it has been read */
	return true;
}

bool lender_still_has(struct lender *lender, uint32_t slot)
{
	const struct arena *arena = &lender->arena;
	if (arena->kind != ARENA_LAZY || !arena_hold(arena, slot)) /* it is being written */
		return true;
	bool reclaimed = arena_was_reclaimed(arena, slot);
	arena_release(arena, slot);
	return survives(lender, arena_chunk_of(arena, slot), slot, reclaimed);
}

struct chunk *lender_read(struct request_ctx *ctx, const struct account *account,
			  const struct page_ref *ref, struct outgoing_run *out, unsigned i)
{
	struct chunk *chunk = out->held >> i & 1 ? lender_find(ctx->lender, account, ref) : NULL;
	if (!chunk || !survives(ctx->lender, chunk, ref->slot, out->reclaimed >> i & 1))
		return NULL;
	out->found |= 1ULL << i;
	if (!(ref->flags & REF_MOVING))
		lender_hit(ctx, chunk, ref);
	return chunk;
}

bool lender_find_room(struct request_ctx *ctx, struct tenant *tenant)
{
	if (tenant->pages >= tenant->max_pages)
		return false;
	if (tenant_find_slot(tenant) != NO_SLOT)
		return true;
	if (ctx->cannot_grow != tenant && !lender_grow(ctx->lender, tenant, ctx->now))
		ctx->cannot_grow = tenant;
	return ctx->cannot_grow != tenant;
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

/* Victims may lie anywhere, and the lock would be held through each one's cache misses. */
static void prefetch_victim(const struct tenant *tenant, uint32_t slot)
{
	if (slot == NO_SLOT)
		return;
	arena_prefetch_tables(tenant->arena, slot);
	if (tenant->shared)
		__builtin_prefetch(&tenant->shared->slots[slot], 1);
}

uint32_t lender_accept(struct request_ctx *ctx, struct tenant *tenant, uint32_t victim,
		       uint64_t name, struct sealed_page sealed)
{
	if (victim != NO_SLOT) {
		if (!arena_close(tenant->arena, victim))
			return NO_SLOT;
		prefetch_victim(tenant, replace_successor(tenant->replace, victim));
		tenant_evict(tenant, victim);
		ctx->evicted++;
	}
	uint32_t slot = tenant_find_slot(tenant);
	tenant_store(tenant, slot, name);
	/* Faulting in makes pages firm, even those that another put has meanwhile stored. */
	if (incoming_add(&ctx->incoming, tenant->arena, slot, sealed))
		advise_later(ctx->lender, arena_chunk_of(tenant->arena, slot));
	ctx->stored++;
	return slot;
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

#include "cache/lender/state.h"

#include <string.h>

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

static bool was_reclaimed(const uint8_t *record)
{
	static const struct record zeros;
	return !memcmp(record, &zeros.nonce, sizeof(zeros.nonce)) ||
	       !memcmp(record + offsetof(struct record, tag), zeros.tag, sizeof(zeros.tag));
}

/* A lazy page that has been read is to be advised again. */
static void note_read(struct lender *lender, struct chunk *chunk)
{
	if (lender->arena.kind == ARENA_LAZY && list_empty(&chunk->read_link))
		list_append(&lender->read, &chunk->read_link);
}

bool lender_still_has(struct lender *lender, uint32_t slot)
{
	note_read(lender, arena_chunk_of(&lender->arena, slot));
	if (!was_reclaimed((const uint8_t *)arena_record(&lender->arena, slot)))
		return true;
	counter_add(lender->options.counters, COUNTER_lender_reclaimed, 1);
	lender_free(lender, slot);
	return false;
}

bool lender_read(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref,
		 void *out)
{
	struct lender *lender = ctx->lender;

	/* The kernel may take the memory midway, so it is the copy that is checked. */
	memcpy(out, arena_record(&lender->arena, ref->slot), sizeof(struct record));
	if (was_reclaimed(out)) {
		count(ctx, COUNTER_lender_reclaimed);
		lender_free(lender, ref->slot);
		return false;
	}
	note_read(lender, chunk);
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
		       uint64_t name, const void *record)
{
	if (victim != NO_SLOT) {
		tenant_evict(tenant, victim);
		count(ctx, COUNTER_lender_evicted);
	}
	count(ctx, COUNTER_lender_stored);
	return tenant_store(tenant, name, record);
}

uint32_t lender_store(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      const void *record)
{
	if (!tenant || !ref->name || ctx->lender->draining)
		return NO_SLOT;
	bool full = (ref->flags & REF_SWAP) || !lender_find_room(ctx, tenant);
	uint32_t victim = lender_offer(ctx, tenant, ref, full);
	return full && victim == NO_SLOT ? NO_SLOT
					 : lender_accept(ctx, tenant, victim, ref->name, record);
}

/* One system call for each run of neighbouring slots. */
void lender_advise_stored(struct lender *lender, const struct page_ref *stored, size_t count)
{
	const struct arena *arena = &lender->arena;
	if (arena->kind != ARENA_LAZY)
		return;
	pthread_mutex_unlock(&lender->lock);
	for (size_t i = 0, run; i < count; i += run) {
		run = 1;
		uint32_t first = stored[i].slot;
		if (first == NO_SLOT)
			continue;
		while (i + run < count && stored[i + run].slot == first + run &&
		       (first + run) % arena->chunk_slots)
			run++;
		arena_advise(arena, first, (uint32_t)run);
	}
	pthread_mutex_lock(&lender->lock);
}

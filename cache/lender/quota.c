/* Answers the messages about classes: their quotas, and moving pages from one to another. */
#include "cache/lender/state.h"

static uint32_t assured_pages(const struct tenant *tenant)
{
	return (uint32_t)min_u64(tenant->pages, tenant->min_pages);
}

/* A borrower brings its own pages under a new maximum, but a volume has no one to do that. */
static bool trim(struct lender *lender, struct tenant *tenant)
{
	uint64_t before = tenant->pages;
	if (tenant->account || before <= tenant->max_pages)
		return false;
	if (before - tenant->max_pages >= lender->arena.chunk_slots)
		lender_drop_chunk(lender, tenant_coldest(tenant));
	else
		while (tenant->pages > tenant->max_pages)
			lender_free(lender, replace_victim(tenant->replace));
	counter_add(lender->options.counters, COUNTER_lender_evicted, before - tenant->pages);
	return true;
}

bool lender_trim_a_volume(struct lender *lender)
{
	list_for_each (at, &lender->tenants)
		if (trim(lender, container_of(at, struct tenant, link)))
			return true;
	return false;
}

static struct quota_status take_statement(struct request_ctx *ctx, const struct quota_request *head,
					  const struct class_statement *statement)
{
	struct quota_status status = { 0 };
	struct tenant *tenant = lender_tenant(ctx->lender, ctx->account, statement->number);
	if (tenant) {
		tenant_set_quota(tenant, &statement->own, ctx->now);
		utility_take_statement(&tenant->utility, &statement->curve, statement->reads,
				       tenant->pages);
		status.own_assured = assured_pages(tenant);
	}
	if (!head->volume)
		return status;
	tenant = head->sets_volume
			 ? lender_volume_tenant(ctx->lender, head->volume, &statement->volumes)
			 : lender_find_volume_tenant(ctx->lender, head->volume,
						     statement->volumes.key);
	if (tenant) {
		if (tenant->pages > tenant->max_pages)
			event_signal(&ctx->lender->wakeup);
		status.volume_assured = assured_pages(tenant);
		status.volume_pages = (uint32_t)(min_u64(tenant->pages, tenant->max_pages) +
						 tenant->leaving_pages);
	}
	return status;
}

int lender_serve_quota(struct request_ctx *ctx)
{
	struct {
		struct quota_request head;
		struct class_statement statements[CLASSES_MAX];
	} asked;
	int count = request_parse(ctx, &asked, sizeof(asked.head), sizeof(*asked.statements),
				  CLASSES_MAX);
	if (count < 0 || (uint32_t)count != asked.head.count)
		return -EBADMSG;

	struct quota_status statuses[CLASSES_MAX];
	uint32_t stated = 0;
	for (int i = 0; i < count; i++) {
		statuses[i] = take_statement(ctx, &asked.head, &asked.statements[i]);
		stated |= 1U << asked.statements[i].number % CLASSES_MAX;
	}
	for (unsigned i = 0; i < CLASSES_MAX; i++) /* a class that is left out has been removed */
		if (ctx->account->tenants[i] && !(stated >> i & 1))
			tenant_set_quota(ctx->account->tenants[i], &NO_QUOTA, ctx->now);
	struct quota_reply head = { .unassured = lender_unassured(ctx->lender, ctx->now) };
	request_reply(ctx, &head, sizeof(head));
	return request_reply(ctx, statuses, (size_t)count * sizeof(*statuses));
}

static uint32_t move(struct request_ctx *ctx, struct chunk *chunk, struct page_ref ref,
		     struct tenant *tenant, const struct sealed_page *copy)
{
	if (!copy || (chunk->leaves_at ? !lender_find_room(ctx, tenant) : chunk->tenant == tenant))
		return ref.slot;
	ref.flags = REF_MOVING;
	lender_free(ctx->lender, ref.slot);
	return lender_store(ctx, tenant, &ref, *copy);
}

/* In a full lender, the slots that pages leave in the old class become the new one's chunks. */
static struct page_ref refile(struct request_ctx *ctx, struct page_ref ref,
			      const struct sealed_page *copy)
{
	struct lender *lender = ctx->lender;
	struct tenant *tenant = lender_tenant(lender, ctx->account, ref_class(ref.flags));
	struct chunk *chunk = lender_find(lender, ctx->account, &ref);
	if (!chunk || !tenant || lender->draining)
		return (struct page_ref){ ref.name, chunk ? ref.slot : NO_SLOT, 0 };
	bool later = chunk->tenant != tenant && list_empty(&tenant->open) &&
		     lender_awaits_packing(lender, chunk->tenant, ctx->now);
	return (struct page_ref){ ref.name,
				  move(ctx, chunk, ref, later ? chunk->tenant : tenant, copy),
				  later ? REF_PACKING : 0 };
}

/* Pages are copied out first, since their old slots may become their new ones. The reply has no
 * bulk, so its buffer serves for that. */
int lender_serve_refile(struct request_ctx *ctx)
{
	struct page_ref refs[BATCH_PAGES];
	int count = request_parse(ctx, refs, 0, sizeof(*refs), BATCH_PAGES);
	if (count <= 0)
		return -EBADMSG;
	const struct arena *arena = &ctx->lender->arena;
	struct page_seal *seals = ctx->reply->bulk;
	uint8_t(*pages)[PAGE_BYTES] = (void *)(seals + count);
	struct outgoing_run out = { 0 };
	for (unsigned i = 0; i < (unsigned)count; i++)
		if (outgoing_hold(&out, arena, i, refs[i].slot, refs[i].name) &&
		    !outgoing_copy(&out, arena, i, &seals[i], pages[i]))
			out.reclaimed |= 1ULL << i;

	bool locked = request_lock(ctx);
	for (unsigned i = 0; locked && i < (unsigned)count; i++)
		lender_read(ctx, ctx->account,
			    &(struct page_ref){ refs[i].name, refs[i].slot, REF_MOVING }, &out, i);
	outgoing_release(&out, arena);
	if (!locked)
		return -ENOSPC;
	for (int i = 0; i < count; i++) {
		const struct sealed_page copy = { &seals[i], pages[i] };
		refs[i] = refile(ctx, refs[i], out.found >> i & 1 ? &copy : NULL);
	}
	request_unlock(ctx);
	return request_reply(ctx, refs, (size_t)count * sizeof(*refs));
}

/* Answers the messages of terms.h. */
#include "cache/lender/state.h"

#include <errno.h>
#include <string.h>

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

int lender_serve_quota(struct request_ctx *ctx, const struct rpc_message *request,
		       struct rpc_message *reply)
{
	struct quota_request head;
	struct class_statement statement;
	if (request->head_bytes < sizeof(head))
		return -EBADMSG;
	memcpy(&head, request->head, sizeof(head));
	if (head.count > CLASSES_MAX ||
	    request->head_bytes != sizeof(head) + head.count * sizeof(statement))
		return -EBADMSG;

	reply->head_bytes = sizeof(struct quota_reply);
	for (size_t i = 0; i < head.count; i++) {
		memcpy(&statement,
		       (const char *)request->head + sizeof(head) + i * sizeof(statement),
		       sizeof(statement));
		struct quota_status status = take_statement(ctx, &head, &statement);
		memcpy((char *)reply->head + reply->head_bytes, &status, sizeof(status));
		reply->head_bytes += sizeof(status);
	}
	struct quota_reply answer = { .unassured = lender_unassured(ctx->lender, ctx->now) };
	memcpy(reply->head, &answer, sizeof(answer));
	return 0;
}

static uint32_t move(struct request_ctx *ctx, struct chunk *chunk, struct page_ref ref,
		     struct tenant *tenant)
{
	if (chunk->leaves_at ? !lender_find_room(ctx, tenant) : chunk->tenant == tenant)
		return ref.slot;
	struct record record;
	ref.flags = REF_MOVING;
	if (!lender_read(ctx, chunk, &ref, &record))
		return NO_SLOT;
	lender_free(ctx->lender, ref.slot);
	return lender_store(ctx, tenant, &ref, &record);
}

/* In a full lender, the slots that pages leave in the old class become the new one's chunks. */
static struct page_ref refile(struct request_ctx *ctx, struct page_ref ref)
{
	struct lender *lender = ctx->lender;
	struct tenant *tenant = lender_tenant(lender, ctx->account, ref_class(ref.flags));
	struct chunk *chunk = lender_find(lender, ctx->account, &ref);
	if (!chunk || !tenant || lender->draining)
		return (struct page_ref){ ref.name, chunk ? ref.slot : NO_SLOT, 0 };
	bool later = chunk->tenant != tenant && list_empty(&tenant->open) &&
		     lender_awaits_packing(lender, chunk->tenant, ctx->now);
	return (struct page_ref){ ref.name, move(ctx, chunk, ref, later ? chunk->tenant : tenant),
				  later ? REF_PACKING : 0 };
}

int lender_serve_refile(struct request_ctx *ctx, const struct rpc_message *request,
			struct rpc_message *reply)
{
	struct page_ref refs[BATCH_PAGES];
	size_t count = request->head_bytes / sizeof(*refs);
	if (!count || count > BATCH_PAGES || request->head_bytes % sizeof(*refs))
		return -EBADMSG;
	memcpy(refs, request->head, request->head_bytes);
	for (size_t i = 0; i < count; i++)
		refs[i] = refile(ctx, refs[i]);
	memcpy(reply->head, refs, request->head_bytes);
	reply->head_bytes = request->head_bytes;
	lender_advise_stored(ctx->lender, refs, count);
	return 0;
}

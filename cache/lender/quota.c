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

static struct quota_status take_statement(struct visit *visit, const struct quota_request *head,
					  const struct class_statement *statement)
{
	struct quota_status standing = { 0 };
	struct tenant *tenant = lender_tenant(visit->lender, visit->account, statement->number);
	if (tenant) {
		tenant_set_quota(tenant, &statement->own, visit->now);
		utility_state(&tenant->utility, &statement->curve, statement->reads, tenant->pages);
		standing.own_assured = assured_pages(tenant);
	}
	if (!head->volume)
		return standing;
	tenant = head->sets_volume
			 ? lender_volume_tenant(visit->lender, head->volume, &statement->volumes)
			 : lender_find_volume_tenant(visit->lender, head->volume,
						     statement->volumes.key);
	if (tenant) {
		if (tenant->pages > tenant->max_pages)
			event_signal(&visit->lender->wakeup);
		standing.volume_assured = assured_pages(tenant);
		standing.volume_pages = (uint32_t)(min_u64(tenant->pages, tenant->max_pages) +
						   tenant->leaving_pages);
	}
	return standing;
}

int lender_serve_quota(struct visit *visit, const struct rpc_message *request,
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
		struct quota_status standing = take_statement(visit, &head, &statement);
		memcpy((char *)reply->head + reply->head_bytes, &standing, sizeof(standing));
		reply->head_bytes += sizeof(standing);
	}
	struct quota_reply answer = { .unassured = lender_unassured(visit->lender, visit->now) };
	memcpy(reply->head, &answer, sizeof(answer));
	return 0;
}

static uint32_t move(struct visit *visit, struct chunk *chunk, struct page_ref ref,
		     struct tenant *tenant)
{
	if (chunk->leaves_at ? !lender_find_room(visit, tenant) : chunk->tenant == tenant)
		return ref.slot;
	struct record record;
	ref.flags = REF_MOVING;
	if (!lender_read(visit, chunk, &ref, &record))
		return NO_SLOT;
	lender_free(visit->lender, ref.slot);
	return lender_store(visit, tenant, &ref, &record);
}

/* In a full lender, the slots that pages leave in the old class become the new one's chunks. */
static struct page_ref refile(struct visit *visit, struct page_ref ref)
{
	struct lender *lender = visit->lender;
	struct tenant *tenant = lender_tenant(lender, visit->account, ref_class(ref.flags));
	struct chunk *chunk = lender_find(lender, visit->account, &ref);
	if (!chunk || !tenant || lender->draining)
		return (struct page_ref){ ref.name, chunk ? ref.slot : NO_SLOT, 0 };
	bool later = chunk->tenant != tenant && list_empty(&tenant->open) &&
		     lender_awaits_packing(lender, chunk->tenant, visit->now);
	return (struct page_ref){ ref.name, move(visit, chunk, ref, later ? chunk->tenant : tenant),
				  later ? REF_PACKING : 0 };
}

int lender_serve_refile(struct visit *visit, const struct rpc_message *request,
			struct rpc_message *reply)
{
	struct page_ref refs[BATCH_PAGES];
	size_t count = request->head_bytes / sizeof(*refs);
	if (!count || count > BATCH_PAGES || request->head_bytes % sizeof(*refs))
		return -EBADMSG;
	memcpy(refs, request->head, request->head_bytes);
	for (size_t i = 0; i < count; i++)
		refs[i] = refile(visit, refs[i]);
	memcpy(reply->head, refs, request->head_bytes);
	reply->head_bytes = request->head_bytes;
	lender_advise_stored(visit->lender, refs, count);
	return 0;
}

#include "cache/lender_state.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

#define WANTED_FOR (5 * SECOND)

static struct page_ref ref_at(const void *refs, size_t index)
{
	struct page_ref ref;
	memcpy(&ref, (const char *)refs + index * sizeof(ref), sizeof(ref));
	return ref;
}

static void append(struct rpc_message *reply, const void *bytes, size_t size)
{
	memcpy((char *)reply->head + reply->head_bytes, bytes, size);
	reply->head_bytes += size;
}

/* Tells the borrower how to READ the slot's chunk by itself, where it can. */
static void add_window(struct visit *visit, uint32_t slot)
{
	const struct arena *arena = &visit->lender->arena;
	const struct rpc_exposer *exposer = visit->client->exposer;
	if (!arena->pinned || !exposer || visit->window_count == visit->window_limit)
		return;
	uint32_t number = slot / arena->chunk_slots;
	if (visit->window_count && visit->windows[visit->window_count - 1].chunk == number)
		return;

	struct chunk *chunk = arena_chunk_of(arena, slot);
	struct rpc_remote remote;
	chunk->exposer = exposer;
	if (!exposer->expose(visit->client, arena_record(arena, arena_first_slot(arena, chunk)),
			     arena->chunk_bytes, &chunk->window, &remote))
		visit->windows[visit->window_count++] =
			(struct chunk_window){ remote.address, remote.key, number };
}

static bool get_page(struct visit *visit, const struct page_ref *ref, uint8_t *out)
{
	struct chunk *chunk = lender_find(visit->lender, visit->account, ref);
	if (!chunk || !lender_read(visit, chunk, ref, out))
		return false;
	if (!(ref->flags & REF_MOVING))
		add_window(visit, ref->slot);
	return true;
}

static int serve_get(struct visit *visit, const struct rpc_message *request,
		     struct rpc_message *reply)
{
	size_t wanted = request->head_bytes / sizeof(struct page_ref);
	if (wanted > BATCH_PAGES || request->head_bytes % sizeof(struct page_ref))
		return -EBADMSG;

	struct get_reply head = { .tenancy = visit->account->tenancy,
				  .chunk_slots = visit->lender->arena.chunk_slots };
	visit->windows = head.windows;
	visit->window_limit = GET_WINDOWS_MAX;
	for (size_t i = 0; i < wanted; i++) {
		struct page_ref ref = ref_at(request->head, i);
		if (get_page(visit, &ref, (uint8_t *)reply->bulk + reply->bulk_bytes)) {
			head.found |= 1ULL << i;
			reply->bulk_bytes += sizeof(struct record);
		}
	}
	head.window_count = visit->window_count;
	visit->windows = NULL;
	append(reply, &head, sizeof(head));
	return 0;
}

static uint32_t put_page(struct visit *visit, const struct page_ref *ref, const void *record)
{
	struct tenant *tenant = lender_tenant(visit->lender, visit->account, ref_class(ref->flags));
	uint32_t slot = lender_store(visit, tenant, ref, record);
	if (slot != NO_SLOT)
		add_window(visit, slot);
	return slot;
}

static bool read_exchange(const struct rpc_message *request, struct exchange_request *head)
{
	if (request->head_bytes < sizeof(*head))
		return false;
	memcpy(head, request->head, sizeof(*head));
	size_t refs = (size_t)head->hit_count + head->free_count + head->put_count;
	return head->put_count <= BATCH_PAGES &&
	       request->head_bytes == sizeof(*head) + refs * sizeof(struct page_ref) &&
	       request->bulk_bytes == head->put_count * sizeof(struct record);
}

static void take_hits_and_frees(struct visit *visit, const struct exchange_request *head,
				const void *refs)
{
	for (size_t i = 0; i < (size_t)head->hit_count + head->free_count; i++) {
		struct page_ref ref = ref_at(refs, i);
		struct chunk *chunk = lender_find(visit->lender, visit->account, &ref);
		if (chunk && i < head->hit_count)
			lender_hit(visit, chunk, &ref);
		else if (chunk)
			lender_free(visit->lender, ref.slot);
	}
	for (unsigned i = 0; head->passed && i < CLASSES_MAX; i++) {
		struct tenant *tenant = visit->account->tenants[i];
		if (tenant && !tenant->min_pages)
			replace_pass(tenant->replace, min_u64(head->passed, UINT32_MAX));
	}
}

/* The class that its next pages are likeliest to be of. */
static const struct tenant *latest_tenant(const struct account *account)
{
	const struct tenant *latest = NULL;
	for (unsigned i = 0; i < CLASSES_MAX; i++) {
		const struct tenant *tenant = account->tenants[i];
		if (tenant && tenant->appetite.seen &&
		    (!latest || tenant->used_at > latest->used_at))
			latest = tenant;
	}
	return latest;
}

static void answer_exchange(struct visit *visit, const struct page_ref *stored, uint32_t put_count,
			    struct rpc_message *reply)
{
	struct queue *notices = &visit->account->notices;
	struct exchange_reply head = {
		.tenancy = visit->account->tenancy,
		.room = lender_room(visit->lender, latest_tenant(visit->account), visit->now),
		.capacity = lender_capacity(visit->lender),
		.chunk_slots = visit->lender->arena.chunk_slots,
		.put_count = put_count,
		.notice_count = (uint32_t)min_u64(notices->length, EXCHANGE_NOTICES_MAX),
		.window_count = visit->window_count,
		.more_notices = notices->length > EXCHANGE_NOTICES_MAX,
	};
	append(reply, &head, sizeof(head));
	append(reply, stored, put_count * sizeof(*stored));
	queue_take(notices, (char *)reply->head + reply->head_bytes, head.notice_count);
	reply->head_bytes += head.notice_count * sizeof(struct page_ref);
	append(reply, visit->windows, head.window_count * sizeof(*visit->windows));
}

static int serve_exchange(struct visit *visit, const struct rpc_message *request,
			  struct rpc_message *reply)
{
	struct exchange_request head;
	if (!read_exchange(request, &head))
		return -EBADMSG;
	const char *refs = (const char *)request->head + sizeof(head);
	take_hits_and_frees(visit, &head, refs);
	if (head.wants_room || head.put_count)
		visit->lender->wanted_until = visit->now + WANTED_FOR;

	struct page_ref stored[BATCH_PAGES];
	struct chunk_window windows[BATCH_PAGES];
	visit->windows = windows;
	visit->window_limit = BATCH_PAGES;
	for (size_t i = 0; i < head.put_count; i++) {
		struct page_ref ref = ref_at(refs, (size_t)head.hit_count + head.free_count + i);
		const char *record = (const char *)request->bulk + i * sizeof(struct record);
		stored[i] = (struct page_ref){ ref.name, put_page(visit, &ref, record), 0 };
	}
	for (size_t i = 0; i < head.put_count; i++) /* a later put may have displaced it */
		if (!lender_find(visit->lender, visit->account, &stored[i]))
			stored[i].slot = NO_SLOT;
	answer_exchange(visit, stored, head.put_count, reply);
	visit->windows = NULL;
	lender_advise_stored(visit->lender, stored, head.put_count);
	return 0;
}

static int dispatch(struct visit *visit, uint16_t type, const struct rpc_message *request,
		    struct rpc_message *reply)
{
	const struct volume_keeper *keeper = &visit->lender->keeper;
	if (keeper->serve && type >= MESSAGE_VOLUME_FIRST && type <= MESSAGE_VOLUME_LAST)
		return keeper->serve(keeper->watcher.self, visit, type, request, reply);
	switch (type) {
	case MESSAGE_GET:
		return serve_get(visit, request, reply);
	case MESSAGE_EXCHANGE:
		return serve_exchange(visit, request, reply);
	case MESSAGE_TERMS:
		return lender_serve_terms(visit, request, reply);
	case MESSAGE_REFILE:
		return lender_serve_refile(visit, request, reply);
	case MESSAGE_PROBE:
		reply->bulk_bytes = sizeof(struct record);
		memset(reply->bulk, 0, reply->bulk_bytes);
		return 0;
	case MESSAGE_GOODBYE:
		lender_empty_account(visit->lender, visit->account);
		return 0;
	default:
		return -EOPNOTSUPP;
	}
}

static int serve(void *self, const struct rpc_client *client, uint16_t type,
		 const struct rpc_message *request, struct rpc_message *reply)
{
	struct lender *lender = self;
	struct visit visit = { .lender = lender, .client = client, .now = lender->options.now() };
	pthread_mutex_lock(&lender->lock);
	visit.account = lender_account(lender, client);
	int err = visit.account ? dispatch(&visit, type, request, reply) : -ENOSPC;
	pthread_mutex_unlock(&lender->lock);
	return err;
}

static void presence(void *self, const struct rpc_client *client, bool connected)
{
	struct lender *lender = self;
	pthread_mutex_lock(&lender->lock);
	struct account *account = lender_account(lender, client);
	if (account && connected)
		account->connections++;
	else if (account && account->connections && !--account->connections)
		account->left_at = lender->options.now();
	pthread_mutex_unlock(&lender->lock);
}

struct rpc_service lender_service(struct lender *lender)
{
	return (struct rpc_service){ .serve = serve, .presence = presence, .self = lender };
}

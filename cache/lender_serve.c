#include "cache/lender_state.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

#define WANTED_FOR (5 * SECOND)

/* One request being answered. */
struct visit {
	struct lender *lender;
	struct tenant *tenant;
	const struct rpc_client *client;
	uint64_t now;
	struct chunk_window *windows;
	uint32_t window_count, window_limit;
	bool cannot_grow;
};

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

static void count(const struct visit *visit, enum counter_id id)
{
	counter_add(visit->lender->options.counters, id, 1);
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

static void free_page(struct visit *visit, struct chunk *chunk, uint32_t slot)
{
	tenant_free(visit->tenant, slot);
	if (!chunk->used)
		lender_drop_chunk(visit->lender, chunk);
}

static void note_hit(struct visit *visit, struct chunk *chunk, const struct page_ref *ref)
{
	tenant_hit(visit->tenant, chunk, ref);
	visit->tenant->used_at = visit->now;
	count(visit, COUNTER_lender_served);
}

static bool was_reclaimed(const uint8_t *record)
{
	static const struct record zeros;
	return !memcmp(record, &zeros.nonce, sizeof(zeros.nonce)) ||
	       !memcmp(record + offsetof(struct record, tag), zeros.tag, sizeof(zeros.tag));
}

static bool get_page(struct visit *visit, const struct page_ref *ref, uint8_t *out)
{
	struct lender *lender = visit->lender;
	struct chunk *chunk = tenant_find(visit->tenant, ref);
	if (!chunk)
		return false;

	/* The kernel may take the memory midway, so it is the copy that is checked. */
	memcpy(out, arena_record(&lender->arena, ref->slot), sizeof(struct record));
	if (was_reclaimed(out)) {
		count(visit, COUNTER_lender_reclaimed);
		free_page(visit, chunk, ref->slot);
		return false;
	}
	if (!lender->arena.pinned && list_empty(&chunk->read_link))
		list_append(&lender->read, &chunk->read_link);
	if (!(ref->flags & REF_MOVING)) {
		note_hit(visit, chunk, ref);
		add_window(visit, ref->slot);
	}
	return true;
}

static int serve_get(struct visit *visit, const struct rpc_message *request,
		     struct rpc_message *reply)
{
	size_t wanted = request->head_bytes / sizeof(struct page_ref);
	if (wanted > BATCH_PAGES || request->head_bytes % sizeof(struct page_ref))
		return -EBADMSG;

	struct get_reply head = { .tenancy = visit->tenant->tenancy,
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
	struct tenant *tenant = visit->tenant;
	if (!ref->name)
		return NO_SLOT;
	tenant->used_at = visit->now;
	if (list_empty(&tenant->open) && !visit->cannot_grow)
		visit->cannot_grow = !lender_grow(visit->lender, tenant, visit->now);

	bool full = list_empty(&tenant->open);
	if (full && !tenant->pages)
		return NO_SLOT;
	uint32_t victim = replace_offer(tenant->replace, ref->name, ref->flags & REF_STREAM, full);
	if (full) {
		if (victim == REPLACE_NONE)
			return NO_SLOT;
		tenant_evict(tenant, victim);
		count(visit, COUNTER_lender_evicted);
	}
	uint32_t slot = tenant_store(tenant, ref->name, record);
	count(visit, COUNTER_lender_stored);
	add_window(visit, slot);
	return slot;
}

/* One system call for each run of neighbouring slots. */
static void advise_stored(const struct arena *arena, const struct page_ref *stored, size_t count)
{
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
		struct chunk *chunk = tenant_find(visit->tenant, &ref);
		if (chunk && i < head->hit_count)
			note_hit(visit, chunk, &ref);
		else if (chunk)
			free_page(visit, chunk, ref.slot);
	}
	if (head->passed)
		replace_pass(visit->tenant->replace, min_u64(head->passed, UINT32_MAX));
}

static void answer_exchange(struct visit *visit, const struct page_ref *stored, uint32_t put_count,
			    struct rpc_message *reply)
{
	struct queue *notices = &visit->tenant->notices;
	struct exchange_reply head = {
		.tenancy = visit->tenant->tenancy,
		.room = lender_room(visit->lender, visit->tenant, visit->now),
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
	answer_exchange(visit, stored, head.put_count, reply);
	visit->windows = NULL;

	pthread_mutex_unlock(&visit->lender->lock);
	advise_stored(&visit->lender->arena, stored, head.put_count);
	pthread_mutex_lock(&visit->lender->lock);
	return 0;
}

static int dispatch(struct visit *visit, uint16_t type, const struct rpc_message *request,
		    struct rpc_message *reply)
{
	switch (type) {
	case MESSAGE_GET:
		return serve_get(visit, request, reply);
	case MESSAGE_EXCHANGE:
		return serve_exchange(visit, request, reply);
	case MESSAGE_PROBE:
		reply->bulk_bytes = sizeof(struct record);
		memset(reply->bulk, 0, reply->bulk_bytes);
		return 0;
	case MESSAGE_GOODBYE:
		lender_empty_tenant(visit->lender, visit->tenant);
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
	visit.tenant = lender_tenant(lender, client);
	int err = visit.tenant ? dispatch(&visit, type, request, reply) : -ENOSPC;
	pthread_mutex_unlock(&lender->lock);
	return err;
}

static void presence(void *self, const struct rpc_client *client, bool connected)
{
	struct lender *lender = self;
	pthread_mutex_lock(&lender->lock);
	struct tenant *tenant = lender_tenant(lender, client);
	if (tenant && connected)
		tenant->connections++;
	else if (tenant && tenant->connections && !--tenant->connections)
		tenant->left_at = lender->options.now();
	pthread_mutex_unlock(&lender->lock);
}

struct rpc_service lender_service(struct lender *lender)
{
	return (struct rpc_service){ .serve = serve, .presence = presence, .self = lender };
}

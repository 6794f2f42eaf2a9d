#include "cache/lender/state.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "cache/wire/volume_messages.h"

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

/* Registers a chunk for the borrower, or finds that it is. Lets go of the lock meanwhile. */
static bool expose(const struct request_ctx *ctx, struct chunk *chunk, struct rpc_remote *out)
{
	struct lender *lender = ctx->lender;
	const struct arena *arena = &lender->arena;
	if (!chunk->tenant || chunk->tenant->account != ctx->account || chunk->exposing)
		return false;
	chunk->exposing = true;
	chunk->exposer = ctx->client->exposer;
	pthread_mutex_unlock(&lender->lock);
	int err = chunk->exposer->expose(ctx->client,
					 arena_record(arena, arena_first_slot(arena, chunk)),
					 arena->chunk_bytes, &chunk->window, out);
	pthread_mutex_lock(&lender->lock);
	chunk->exposing = false;
	return !err && chunk->tenant; /* or it was retired meanwhile, and is about to be revoked */
}

/* Tells the borrower how to READ these pages' chunks by itself, where it can. Returns how many
 * windows that takes. It may let go of the lock. */
static uint32_t open_windows(const struct request_ctx *ctx, const struct page_ref *refs,
			     size_t count, struct chunk_window *windows, uint32_t most)
{
	const struct arena *arena = &ctx->lender->arena;
	uint32_t opened = 0, last = UINT32_MAX;
	if (arena->kind != ARENA_PINNED || !ctx->client->exposer)
		return 0;
	for (size_t i = 0; i < count && opened < most; i++) {
		uint32_t number = refs[i].slot / arena->chunk_slots;
		struct rpc_remote remote;
		if (refs[i].slot == NO_SLOT || number == last)
			continue;
		last = number;
		if (expose(ctx, &arena->chunks[number], &remote))
			windows[opened++] =
				(struct chunk_window){ remote.address, remote.key, number };
	}
	return opened;
}

static int serve_get(struct request_ctx *ctx, const struct rpc_message *request,
		     struct rpc_message *reply)
{
	size_t wanted = request->head_bytes / sizeof(struct page_ref);
	if (wanted > BATCH_PAGES || request->head_bytes % sizeof(struct page_ref))
		return -EBADMSG;

	struct get_reply head = { .tenancy = ctx->account->tenancy,
				  .chunk_slots = ctx->lender->arena.chunk_slots };
	struct page_ref hits[BATCH_PAGES];
	size_t hit_count = 0;
	for (size_t i = 0; i < wanted; i++) {
		struct page_ref ref = ref_at(request->head, i);
		struct chunk *chunk = lender_find(ctx->lender, ctx->account, &ref);
		if (!chunk ||
		    !lender_read(ctx, chunk, &ref, (uint8_t *)reply->bulk + reply->bulk_bytes))
			continue;
		head.found |= 1ULL << i;
		reply->bulk_bytes += sizeof(struct record);
		if (!(ref.flags & REF_MOVING))
			hits[hit_count++] = ref;
	}
	head.window_count = open_windows(ctx, hits, hit_count, head.windows, GET_WINDOWS_MAX);
	append(reply, &head, sizeof(head));
	return 0;
}

static uint32_t put_page(struct request_ctx *ctx, const struct page_ref *ref, const void *record)
{
	struct tenant *tenant = lender_tenant(ctx->lender, ctx->account, ref_class(ref->flags));
	return lender_store(ctx, tenant, ref, record);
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

static void take_hits_and_frees(struct request_ctx *ctx, const struct exchange_request *head,
				const void *refs)
{
	for (size_t i = 0; i < (size_t)head->hit_count + head->free_count; i++) {
		struct page_ref ref = ref_at(refs, i);
		struct chunk *chunk = lender_find(ctx->lender, ctx->account, &ref);
		if (chunk && i < head->hit_count)
			lender_hit(ctx, chunk, &ref);
		else if (chunk)
			lender_free(ctx->lender, ref.slot);
		if (i % BATCH_PAGES ==
		    BATCH_PAGES - 1) /* each may fault in a page of the policy's */
			thread_share_lock(&ctx->lender->lock);
	}
	for (unsigned i = 0; head->passed && i < CLASSES_MAX; i++) {
		struct tenant *tenant = ctx->account->tenants[i];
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
		if (tenant && tenant->utility.seen &&
		    (!latest || tenant->used_at > latest->used_at))
			latest = tenant;
	}
	return latest;
}

static void answer_exchange(struct request_ctx *ctx, const struct exchange_request *request,
			    struct page_ref *stored, struct rpc_message *reply)
{
	uint32_t put_count = request->put_count;
	struct chunk_window windows[BATCH_PAGES];
	uint32_t window_count = open_windows(ctx, stored, put_count, windows, BATCH_PAGES);
	for (size_t i = 0; i < put_count; i++) /* a later put may have displaced it */
		if (!lender_find(ctx->lender, ctx->account, &stored[i]))
			stored[i].slot = NO_SLOT;

	struct queue *notices = &ctx->account->notices;
	struct exchange_reply head = {
		.tenancy = ctx->account->tenancy,
		.room = lender_room(ctx->lender, latest_tenant(ctx->account), ctx->now),
		.capacity = lender_capacity(ctx->lender),
		.chunk_slots = ctx->lender->arena.chunk_slots,
		.put_count = put_count,
		.notice_count = (uint32_t)min_u64(notices->length, EXCHANGE_NOTICES_MAX),
		.window_count = window_count,
		.more_notices = notices->length > EXCHANGE_NOTICES_MAX,
		.volume_pages = (uint32_t)lender_volume_pages(ctx->lender, request->volume),
	};
	append(reply, &head, sizeof(head));
	append(reply, stored, put_count * sizeof(*stored));
	queue_take(notices, (char *)reply->head + reply->head_bytes, head.notice_count);
	reply->head_bytes += head.notice_count * sizeof(struct page_ref);
	append(reply, windows, window_count * sizeof(*windows));
}

static int serve_exchange(struct request_ctx *ctx, const struct rpc_message *request,
			  struct rpc_message *reply)
{
	struct exchange_request head;
	if (!read_exchange(request, &head))
		return -EBADMSG;
	const char *refs = (const char *)request->head + sizeof(head);
	take_hits_and_frees(ctx, &head, refs);
	if (head.wants_room || head.put_count)
		ctx->lender->wanted_until = ctx->now + WANTED_FOR;

	struct page_ref stored[BATCH_PAGES];
	for (size_t i = 0; i < head.put_count; i++) {
		struct page_ref ref = ref_at(refs, (size_t)head.hit_count + head.free_count + i);
		const char *record = (const char *)request->bulk + i * sizeof(struct record);
		stored[i] = (struct page_ref){ ref.name, put_page(ctx, &ref, record), 0 };
	}
	answer_exchange(ctx, &head, stored, reply);
	lender_advise_stored(ctx->lender, stored, head.put_count);
	return 0;
}

static int dispatch(struct request_ctx *ctx, uint16_t type, const struct rpc_message *request,
		    struct rpc_message *reply)
{
	const struct volume_keeper *keeper = &ctx->lender->keeper;
	if (keeper->serve && type >= MESSAGE_VOLUME_FIRST && type <= MESSAGE_VOLUME_LAST)
		return keeper->serve(keeper->watcher.self, ctx, type, request, reply);
	switch (type) {
	case MESSAGE_GET:
		return serve_get(ctx, request, reply);
	case MESSAGE_EXCHANGE:
		return serve_exchange(ctx, request, reply);
	case MESSAGE_QUOTA:
		return lender_serve_quota(ctx, request, reply);
	case MESSAGE_REFILE:
		return lender_serve_refile(ctx, request, reply);
	case MESSAGE_CURVES:
		return lender_serve_curves(ctx, request, reply);
	case MESSAGE_COPIES:
		return lender_serve_copies(ctx, request, reply);
	case MESSAGE_PROBE:
		reply->bulk_bytes = sizeof(struct record);
		memset(reply->bulk, 0, reply->bulk_bytes);
		return 0;
	case MESSAGE_GOODBYE:
		lender_empty_account(ctx->lender, ctx->account);
		return 0;
	default:
		return -EOPNOTSUPP;
	}
}

static int serve(void *self, const struct rpc_client *client, uint16_t type,
		 const struct rpc_message *request, struct rpc_message *reply)
{
	struct lender *lender = self;
	struct request_ctx ctx = { .lender = lender,
				   .client = client,
				   .now = lender->options.now() };
	pthread_mutex_lock(&lender->lock);
	ctx.account = lender_account(lender, client);
	int err = -ENOSPC;
	if (ctx.account) {
		ctx.account->visits++;
		err = dispatch(&ctx, type, request, reply);
		ctx.account->visits--;
	}
	lender_unlock(lender);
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

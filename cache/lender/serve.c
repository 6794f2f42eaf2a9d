/* Where every request comes in, and the answers to those for private pages. What a request is to do
 * is settled under the lock. Pages are found before that, and copied or sent after it. */
#include "cache/lender/volume/curves.h"

/* ---- Windows for one-sided READ ---- */

/* Notes the slot's chunk, if this borrower could READ it by itself. Until open_windows is done with
 * it, the chunk is neither returned to the kernel nor given to another tenant. */
static void want_window(struct request_ctx *ctx, uint32_t slot, uint32_t most)
{
	const struct arena *arena = &ctx->lender->arena;
	if (arena->kind != ARENA_PINNED || !ctx->client->exposer || ctx->exposing_count == most)
		return;
	struct chunk *chunk = arena_chunk_of(arena, slot);
	if (chunk->exposing)
		return;
	chunk->exposing = true;
	chunk->exposer = ctx->client->exposer;
	ctx->exposing[ctx->exposing_count++] = slot / arena->chunk_slots;
}

/* Registers those chunks, or finds that they are. Returns how many windows it has filled in. */
static uint32_t open_windows(const struct request_ctx *ctx, struct chunk_window *windows)
{
	struct lender *lender = ctx->lender;
	const struct arena *arena = &lender->arena;
	uint32_t opened = 0;
	for (uint32_t i = 0; i < ctx->exposing_count; i++) {
		uint32_t number = ctx->exposing[i];
		struct chunk *chunk = &arena->chunks[number];
		struct rpc_remote remote;
		int err = chunk->exposer->expose(ctx->client,
						 arena_page(arena, number * arena->chunk_slots),
						 arena->chunk_bytes, &chunk->window, &remote);
		pthread_mutex_lock(&lender->lock);
		chunk->exposing = false;
		bool retired = !chunk->tenant;
		pthread_mutex_unlock(&lender->lock);
		if (retired)
			lender_return_chunks(lender);
		else if (!err)
			windows[opened++] =
				(struct chunk_window){ remote.address, remote.key, number };
	}
	return opened;
}

/* A get's reply has room for its windows. An exchange's ends with them. */
static void add_windows(struct request_ctx *ctx, uint16_t type)
{
	struct chunk_window windows[BATCH_PAGES];
	uint32_t count = open_windows(ctx, windows);
	char *head = ctx->reply->head;
	if (type == MESSAGE_GET) {
		memcpy(head + offsetof(struct get_reply, window_count), &count, sizeof(count));
		memcpy(head + offsetof(struct get_reply, windows), windows,
		       count * sizeof(*windows));
	} else {
		memcpy(head + offsetof(struct exchange_reply, window_count), &count, sizeof(count));
		request_reply(ctx, windows, count * sizeof(*windows));
	}
}

/* ---- Gets and exchanges ---- */

/* Without the lock. */
static int serve_get(struct request_ctx *ctx)
{
	struct page_ref refs[BATCH_PAGES];
	int entries = request_parse(ctx, refs, 0, sizeof(*refs), BATCH_PAGES);
	if (entries < 0)
		return entries;
	unsigned count = (unsigned)entries;
	const struct arena *arena = &ctx->lender->arena;
	struct outgoing_run out = { 0 };
	for (unsigned i = 0; i < count; i++)
		outgoing_hold(&out, arena, i, refs[i].slot, refs[i].name);

	if (!request_lock(ctx)) {
		outgoing_release(&out, arena);
		return -ENOSPC;
	}
	struct get_reply head = { .tenancy = ctx->account->tenancy,
				  .chunk_slots = arena->chunk_slots };
	for (unsigned i = 0; i < count; i++)
		if (lender_read(ctx, ctx->account, &refs[i], &out, i) &&
		    !(refs[i].flags & REF_MOVING))
			want_window(ctx, refs[i].slot, GET_WINDOWS_MAX);
	request_unlock(ctx);

	outgoing_send(&out, arena, count, ctx->reply);
	head.found = out.found;
	return request_reply(ctx, &head, sizeof(head));
}

static bool parse_exchange(const struct rpc_message *request, struct exchange_request *head)
{
	if (request->head_bytes < sizeof(*head))
		return false;
	memcpy(head, request->head, sizeof(*head));
	size_t refs = (size_t)head->hit_count + head->free_count + head->put_count;
	return head->put_count <= BATCH_PAGES &&
	       request->head_bytes == sizeof(*head) + refs * sizeof(struct page_ref) &&
	       request->bulk_bytes == run_bytes(head->put_count, head->put_count);
}

static struct page_ref exchange_ref(const struct request_ctx *ctx, size_t index)
{
	struct page_ref ref;
	const char *refs = (const char *)ctx->request->head + sizeof(struct exchange_request);
	memcpy(&ref, refs + index * sizeof(ref), sizeof(ref));
	return ref;
}

/* Each may fault in a page of the policy's, so the lock is taken for a batch at a time. */
static void take_hits_and_frees(struct request_ctx *ctx, const struct exchange_request *head)
{
	struct lender *lender = ctx->lender;
	size_t count = (size_t)head->hit_count + head->free_count;
	for (size_t first = 0; first < count; first += BATCH_PAGES) {
		if (!request_lock(ctx))
			return;
		for (size_t i = first; i < min_u64(first + BATCH_PAGES, count); i++) {
			struct page_ref ref = exchange_ref(ctx, i);
			struct chunk *chunk = lender_find(lender, ctx->account, &ref);
			if (chunk && i < head->hit_count)
				lender_hit(ctx, chunk, &ref);
			else if (chunk)
				lender_free(lender, ref.slot);
		}
		request_unlock(ctx);
	}
}

static void take_puts(struct request_ctx *ctx, const struct exchange_request *head,
		      struct page_ref *stored)
{
	for (size_t i = 0; i < head->put_count; i++) {
		struct page_ref ref =
			exchange_ref(ctx, (size_t)head->hit_count + head->free_count + i);
		struct tenant *tenant =
			lender_tenant(ctx->lender, ctx->account, ref_class(ref.flags));
		uint32_t slot =
			lender_store(ctx, tenant, &ref, request_page(ctx, i, head->put_count));
		stored[i] = (struct page_ref){ ref.name, slot, 0 };
	}
	for (size_t i = 0; i < head->put_count; i++) { /* a later put may have displaced it */
		if (lender_find(ctx->lender, ctx->account, &stored[i]))
			want_window(ctx, stored[i].slot, BATCH_PAGES);
		else
			stored[i].slot = NO_SLOT;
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

/* All but its hits and frees, which have been taken. */
static int serve_exchange(struct request_ctx *ctx, const struct exchange_request *request)
{
	struct lender *lender = ctx->lender;
	for (unsigned i = 0; request->passed && i < CLASSES_MAX; i++) {
		struct tenant *tenant = ctx->account->tenants[i];
		if (tenant && !tenant->min_pages)
			replace_pass(tenant->replace, request->passed);
	}
	if (request->wants_room || request->put_count)
		lender->wanted_until = ctx->now + WANTED_FOR;
	struct page_ref stored[BATCH_PAGES];
	take_puts(ctx, request, stored);

	struct queue *notices = &ctx->account->notices;
	struct exchange_reply head = {
		.tenancy = ctx->account->tenancy,
		.room = lender_room(lender, latest_tenant(ctx->account), ctx->now),
		.capacity = lender_capacity(lender),
		.chunk_slots = lender->arena.chunk_slots,
		.put_count = request->put_count,
		.notice_count = (uint32_t)min_u64(notices->length, EXCHANGE_NOTICES_MAX),
		.more_notices = notices->length > EXCHANGE_NOTICES_MAX,
		.volume_pages = (uint32_t)lender_volume_pages(lender, request->volume),
	};
	request_reply(ctx, &head, sizeof(head));
	request_reply(ctx, stored, head.put_count * sizeof(*stored));
	queue_take(notices, (char *)ctx->reply->head + ctx->reply->head_bytes, head.notice_count);
	ctx->reply->head_bytes += head.notice_count * sizeof(struct page_ref);
	return 0;
}

/* ---- Every request ---- */

bool request_lock(struct request_ctx *ctx)
{
	pthread_mutex_lock(&ctx->lender->turnstile);
	pthread_mutex_lock(&ctx->lender->lock);
	ctx->account = lender_account(ctx->lender, ctx->client);
	if (!ctx->account)
		request_unlock(ctx);
	return ctx->account;
}

void request_unlock(struct request_ctx *ctx)
{
	struct lender *lender = ctx->lender;
	incoming_hold(&ctx->incoming, &lender->arena);
	pthread_mutex_unlock(&lender->lock);
	pthread_mutex_unlock(&lender->turnstile);
	incoming_write(&ctx->incoming, &lender->arena);
	ctx->incoming.count = 0;
}

static int dispatch_locked(struct request_ctx *ctx, uint16_t type,
			   const struct exchange_request *exchange)
{
	switch (type) {
	case MESSAGE_EXCHANGE:
		return serve_exchange(ctx, exchange);
	case MESSAGE_PROBE:
		ctx->reply->bulk_bytes = PAGE_BYTES;
		memset(ctx->reply->bulk, 0, PAGE_BYTES);
		return 0;
	case MESSAGE_GOODBYE:
		lender_empty_account(ctx->lender, ctx->account);
		return 0;
	case MESSAGE_QUOTA:
		return lender_serve_quota(ctx);
	case MESSAGE_STATUS:
		return lender_serve_status(ctx);
	case MESSAGE_SURVEY:
		return lender_serve_survey(ctx);
	case MESSAGE_COPIES:
		return lender_serve_copies(ctx);
	default:
		return -EOPNOTSUPP;
	}
}

static int dispatch(struct request_ctx *ctx, uint16_t type)
{
	switch (type) {
	case MESSAGE_GET:
		return serve_get(ctx);
	case MESSAGE_SHARED_GET:
		return lender_serve_shared_get(ctx);
	case MESSAGE_SHARED_PUT:
		return lender_serve_shared_put(ctx);
	case MESSAGE_REFILE:
		return lender_serve_refile(ctx);
	case MESSAGE_CURVES:
		return lender_serve_curves(ctx);
	default:
		break;
	}

	struct exchange_request exchange = { 0 };
	if (type == MESSAGE_EXCHANGE && !parse_exchange(ctx->request, &exchange))
		return -EBADMSG;
	take_hits_and_frees(ctx, &exchange);
	if (!request_lock(ctx))
		return -ENOSPC;
	int err = dispatch_locked(ctx, type, &exchange);
	request_unlock(ctx);
	return err;
}

static int serve(void *self, const struct rpc_client *client, uint16_t type,
		 const struct rpc_message *request, struct rpc_message *reply)
{
	struct lender *lender = self;
	struct request_ctx ctx = { .lender = lender,
				   .client = client,
				   .request = request,
				   .reply = reply,
				   .now = lender->options.now() };
	int err = dispatch(&ctx, type);
	counter_add(lender->options.counters, COUNTER_lender_served, ctx.served);
	counter_add(lender->options.counters, COUNTER_lender_stored, ctx.stored);
	counter_add(lender->options.counters, COUNTER_lender_evicted, ctx.evicted);
	if (ctx.exposing_count)
		add_windows(&ctx, type);
	lender_return_chunks(lender);
	return err;
}

static void release(void *self, const struct rpc_message *reply)
{
	struct lender *lender = self;
	outgoing_sent(&lender->arena, reply);
	lender_return_chunks(lender);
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
	return (struct rpc_service){
		.serve = serve, .presence = presence, .self = lender, .release = release
	};
}

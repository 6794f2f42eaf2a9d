/* Answers what the readers of a volume ask of a home: its status, gets, puts and surveys. */
#include "cache/lender/volume/shared_index.h"

#include "cache/lender/volume/curves.h"
#include "cache/policy/rendezvous.h"

/* Long enough for those who waited for a page to ask once more. */
#define SUSPENDED_FOR (100 * MILLISECOND)
#define RAISED_AFTER (5 * SECOND)

/* A get being answered. */
struct shared_get_ctx {
	struct request_ctx *ctx;
	struct shared_index *shared;
	struct {
		struct shared_get head;
		uint64_t names[BATCH_PAGES];
	} asked;
	struct shared_get_reply reply; /* with a salt for each page asked for, until it is sent */
	struct outgoing_run out;
	struct volume_uses *uses;
};

static uint64_t slots_within(const struct arena *arena, uint64_t bytes)
{
	return min_u64(bytes / arena_chunk_cost(arena), arena->chunk_limit) * arena->chunk_slots;
}

/* Every node reads for itself what a home cannot hold, but a change of weight costs misses too. So
 * it follows the budget only by factors of two: down once the home is full, and up after a while.
 * It stays above 0, for when every home is short. */
static uint64_t weigh(struct shared_index *shared, uint64_t now)
{
	const struct lender *lender = shared->lender;
	uint64_t most = slots_within(&lender->arena, lender->options.limit_bytes);
	uint64_t room = slots_within(&lender->arena, lender->budget_bytes);
	uint64_t weight = min_u64(shared->cut_weight ?: most, most);
	bool roomy = shared->cut_weight && room >= min_u64(2 * weight, most);
	shared->roomy_since = roomy ? shared->roomy_since ?: now : 0;
	if (roomy && now >= shared->roomy_since + RAISED_AFTER)
		weight = 2 * room < most ? room : most;
	else if (2 * room < weight && !shared->duplicates && lender_is_full(lender))
		weight = room ?: 1;
	shared->cut_weight = weight < most ? weight : 0;
	return weight;
}

static struct home_status status_of(struct shared_index *shared, uint64_t heard_of, uint64_t now)
{
	const struct lender *lender = shared->lender;
	uint64_t weight = weigh(shared, now);
	bool is_short = weight < slots_within(&lender->arena, UINT64_MAX);
	shared->heaviest = max_u64(shared->heaviest, max_u64(weight, min_u64(heard_of, NO_SLOT)));
	return (struct home_status){
		.weight = weight,
		.heaviest = shared->heaviest,
		.readers = shared->hot ? hot_extents_readers(shared->hot, now) : 0,
		.flags = (lender->draining ? HOME_DRAINING : 0) | (is_short ? HOME_SHORT : 0)
	};
}

int lender_serve_status(struct request_ctx *ctx)
{
	struct shared_index *shared = ctx->lender->shared;
	struct status_request asked;
	if (request_parse(ctx, &asked, sizeof(asked), 1, 0))
		return -EBADMSG;
	if (asked.wants_room)
		ctx->lender->wanted_until = ctx->now + WANTED_FOR;
	struct status_reply head = { .status = status_of(shared, asked.heaviest, ctx->now),
				     .capacity = lender_capacity(shared->lender) };
	if (asked.volume)
		head.shared_ns =
			volume_readers_report(&shared->readers, asked.volume, asked.node, ctx->now);
	uint64_t taken = 0;
	list_for_each (at, &ctx->lender->tenants)
		taken += container_of(at, struct tenant, link)->pages;
	head.room = max_u64(less(head.capacity, less(taken, shared->duplicates)),
			    lender_room(ctx->lender, NULL, ctx->now));
	return request_reply(ctx, &head, sizeof(head));
}

/* ---- Gets ---- */

/* Whether this reader is to take the pages, which are all here or else none, from a replica. */
static bool spreads(struct shared_get_ctx *get, uint64_t extent, uint64_t pages)
{
	unsigned copies = hot_extents_note(get->shared->hot, extent, pages, get->asked.head.reader,
					   get->ctx->now);
	if (copies == 1 || !(get->asked.head.flags & SHARED_MAY_SPREAD) ||
	    !shared_index_takes_duplicates(get->shared))
		return false;
	copies = get->reply.copies ?: (unsigned)min_u64(copies, RENDEZVOUS_RANKS);
	if (!copy_for(get->asked.head.reader, extent, copies))
		return false;
	get->reply.copies = copies;
	return true;
}

/* Whether the page is here. One that was not held beforehand may have been put since. */
static bool find_page(struct shared_get_ctx *get, unsigned i)
{
	const struct arena *arena = &get->ctx->lender->arena;
	uint64_t name = get->asked.names[i];
	if (get->out.held >> i & 1 && arena_has(arena, get->out.slots[i], name) &&
	    get->shared->slots[get->out.slots[i]].salt)
		return true;
	uint32_t slot = shared_index_find(get->shared, name);
	outgoing_hold(&get->out, arena, i, slot, name);
	return slot != NO_SLOT;
}

static bool read_page(struct shared_get_ctx *get, unsigned i)
{
	uint32_t slot = get->out.slots[i];
	struct page_ref ref = { get->asked.names[i], slot, 0 };
	struct chunk *chunk = lender_read(get->ctx, NULL, &ref, &get->out, i);
	if (!chunk)
		return false;
	const struct shared_page *page = &get->shared->slots[slot];
	scan_fifo_note_hit(get->shared, slot, get->asked.head.reader, get->ctx->now);
	if (!page->duplicate)
		volume_uses_add(get->uses, chunk->tenant, ref.name, page->stream ? REF_STREAM : 0);
	get->reply.salts[i] = page->salt;
	if (get->asked.head.flags & SHARED_TAKE)
		lender_free(get->ctx->lender, slot);
	return true;
}

static struct lease_answer lease(struct shared_get_ctx *get, uint64_t extent, uint64_t pages)
{
	struct request_ctx *ctx = get->ctx;
	bool duplicate = get->asked.head.flags & SHARED_DUPLICATE;
	if (!pages || !get->asked.head.lease_ms)
		return (struct lease_answer){ 0 };
	if (!duplicate)
		ctx->lender->wanted_until = ctx->now + WANTED_FOR;
	if (duplicate ? !shared_index_takes_duplicates(get->shared) : !lender_capacity(ctx->lender))
		return (struct lease_answer){ 0 };
	uint64_t until = ctx->now + min_u64(get->asked.head.lease_ms, LEASE_MS_MAX) * MILLISECOND;
	return leases_ask(&get->shared->leases, extent, pages, get->asked.head.reader | 1, until,
			  ctx->now);
}

/* The names from `first` up to `end` are of one extent. */
static void get_extent(struct shared_get_ctx *get, unsigned first, unsigned end)
{
	uint64_t extent = extent_of_name(get->asked.names[first]), asked = 0, missing = 0;
	uint64_t arriving = 0; /* still being written: they are as good as leased */
	bool whole = true;
	for (unsigned i = first; i < end; i++) {
		bool here = find_page(get, i);
		whole &= here;
		arriving |=
			here && !(get->out.held >> i & 1) ? bit_of_name(get->asked.names[i]) : 0;
		asked |= bit_of_name(get->asked.names[i]);
	}
	if (spreads(get, extent, whole ? asked : 0)) {
		for (unsigned i = first; i < end; i++)
			get->reply.elsewhere |= 1ULL << i;
		return;
	}

	for (unsigned i = first; i < end; i++) {
		bool hit = read_page(get, i);
		missing |= hit ? 0 : bit_of_name(get->asked.names[i]);
		sync_scan_note_get(&get->shared->sync_scan, get->asked.names[i],
				   get->asked.head.reader, hit, get->shared->pages);
	}
	struct lease_answer leased = lease(get, extent, missing & ~arriving);
	leased.busy |= get->asked.head.lease_ms ? arriving : 0;
	for (unsigned i = first; missing && i < end; i++) {
		uint64_t bit = get->out.found >> i & 1 ? 0 : bit_of_name(get->asked.names[i]);
		get->reply.granted |= leased.granted & bit ? 1ULL << i : 0;
		get->reply.busy |= leased.busy & bit ? 1ULL << i : 0;
	}
}

int lender_serve_shared_get(struct request_ctx *ctx)
{
	struct shared_index *shared = ctx->lender->shared;
	struct volume_uses uses;
	uses.count = 0;
	struct shared_get_ctx get = { .ctx = ctx, .shared = shared, .uses = &uses };
	int entries = request_parse(ctx, &get.asked, sizeof(get.asked.head), sizeof(uint64_t),
				    BATCH_PAGES);
	if (entries < 0)
		return entries;
	unsigned count = (unsigned)entries;
	const struct arena *arena = &ctx->lender->arena;
	for (unsigned i = 0; i < count; i++)
		outgoing_hold(&get.out, arena, i, shared_index_peek(shared, get.asked.names[i]),
			      get.asked.names[i]);

	if (!request_lock(ctx)) {
		outgoing_release(&get.out, arena);
		return -ENOSPC;
	}
	get.reply.status = status_of(shared, get.asked.head.heaviest, ctx->now);

	for (unsigned first = 0, end; first < count && shared_index_prepare(shared); first = end) {
		for (end = first + 1; end < count; end++)
			if (extent_of_name(get.asked.names[end]) !=
			    extent_of_name(get.asked.names[first]))
				break;
		get_extent(&get, first, end);
	}
	request_unlock(ctx);
	volume_curves_note(ctx->lender->curves, &uses, ctx->now);

	outgoing_send(&get.out, arena, count, ctx->reply);
	get.reply.found = get.out.found;
	request_reply(ctx, &get.reply, offsetof(struct shared_get_reply, salts));
	for (uint64_t left = get.out.found; left; left &= left - 1)
		request_reply(ctx, &get.reply.salts[first_bit(left)], sizeof(uint64_t));
	return 0;
}

/* ---- Puts ---- */

static void end_leases(struct shared_index *shared, const struct shared_put *put, unsigned count,
		       uint64_t kept, uint64_t now)
{
	for (unsigned i = 0; i < count;) {
		uint64_t extent = extent_of_name(put->entries[i].name);
		uint64_t came = 0, declined = 0, returned = 0;
		for (; i < count && extent_of_name(put->entries[i].name) == extent; i++) {
			uint64_t bit = bit_of_name(put->entries[i].name);
			if (kept >> i & 1)
				came |= bit;
			else if (put->entries[i].salt)
				declined |= bit;
			else
				returned |= bit;
		}
		if (leases_awaited(&shared->leases, extent, declined))
			leases_suspend(&shared->leases, extent, declined, now + SUSPENDED_FOR, now);
		else
			came |= declined;
		leases_end(&shared->leases, extent, came, LEASE_ANYONE);
		leases_end(&shared->leases, extent, returned, put->reader | 1);
	}
}

/* Returns a bit for each entry whose page is kept. */
static uint64_t take_put(struct request_ctx *ctx, const struct shared_put *put, unsigned count,
			 unsigned pages, struct volume_uses *uses)
{
	struct shared_index *shared = ctx->lender->shared;
	bool duplicate = put->flags & SHARED_DUPLICATE;
	struct tenant *tenant =
		duplicate ? NULL : lender_volume_tenant(ctx->lender, put->volume, &put->quota);
	if (!shared_index_prepare(shared) || (!duplicate && !tenant))
		return 0;

	uint64_t kept = 0, lag = sync_scan_lag(&shared->sync_scan, shared->pages);
	for (unsigned i = 0, nth = 0; i < count; i++) {
		if (!put->entries[i].salt)
			continue;
		if (tenant)
			volume_uses_add(uses, tenant, put->entries[i].name, put->ref_flags);
		uint32_t slot = scan_fifo_offer(ctx, tenant, put, lag, put->entries[i],
						request_page(ctx, nth++, pages));
		kept |= (uint64_t)(slot != NO_SLOT) << i;
	}
	if (!duplicate)
		ctx->lender->wanted_until = ctx->now + WANTED_FOR;
	end_leases(shared, put, count, kept, ctx->now);
	return kept;
}

int lender_serve_shared_put(struct request_ctx *ctx)
{
	struct shared_put put;
	int entries = request_parse(ctx, &put, offsetof(struct shared_put, entries),
				    sizeof(*put.entries), BATCH_PAGES);
	if (entries < 0)
		return entries;
	unsigned count = (unsigned)entries, pages = 0;
	for (unsigned i = 0; i < count; i++) {
		pages += put.entries[i].salt != 0;
		/* So that its chain is in the processor's cache by the time the lock is taken. */
		shared_index_peek(ctx->lender->shared, put.entries[i].name);
	}
	if (ctx->request->bulk_bytes != run_bytes(pages, pages))
		return -EBADMSG;

	if (!request_lock(ctx))
		return -ENOSPC;
	struct volume_uses uses;
	uses.count = 0;
	uint64_t kept = take_put(ctx, &put, count, pages, &uses);
	request_unlock(ctx);
	volume_curves_note(ctx->lender->curves, &uses, ctx->now);
	return request_reply(ctx, &kept, sizeof(kept));
}

/* ---- Surveys ---- */

static uint64_t survey_extent(struct shared_index *shared, struct survey_entry entry, bool drop)
{
	uint64_t held = 0;
	for (unsigned page = 0; page < EXTENT_PAGES; page++) {
		uint32_t slot =
			entry.pages >> page & 1
				? shared_index_find(shared, entry.extent * EXTENT_PAGES + page)
				: NO_SLOT;
		if (slot == NO_SLOT || !lender_still_has(shared->lender, slot))
			continue;
		held |= 1ULL << page;
		if (drop)
			lender_free(shared->lender, slot);
	}
	return held;
}

int lender_serve_survey(struct request_ctx *ctx)
{
	struct survey_request survey;
	int count = request_parse(ctx, &survey, offsetof(struct survey_request, entries),
				  sizeof(*survey.entries), SURVEY_EXTENTS);
	for (int i = 0; i < count; i++) {
		uint64_t held = survey_extent(ctx->lender->shared, survey.entries[i], survey.drop);
		request_reply(ctx, &held, sizeof(held));
	}
	return count < 0 ? count : 0;
}

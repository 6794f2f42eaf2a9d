#include "cache/lender/volume/drain_shared.h"

#include <stdlib.h>

#include "cache/lender/volume/shared_index.h"
#include "cache/policy/rendezvous.h"

#define TIMEOUT SECOND
/* A step waits no longer for a link to open, since the caller has private pages to drain too. */
#define LINK_WAIT (10 * MILLISECOND)
enum { SLOTS_AT_ONCE = 4096 };

struct drain_shared {
	struct lender *lender;
	struct rpc rpc;
	struct rendezvous peers;
	unsigned next_peer; /* whose weight is yet to be asked */
	uint64_t links_due;
	uint32_t cursor;
	uint64_t *declined; /* a bit for each slot */

	struct shared_put put;
	struct outgoing_run out;
	struct page_seal seals[EXTENT_PAGES];
	uint8_t pages[EXTENT_PAGES][PAGE_BYTES];
};

struct drain_shared *drain_shared_create(struct lender *lender, struct rpc rpc,
					 const char *const *names, unsigned peer_count)
{
	struct drain_shared *drain = calloc(1, sizeof(*drain));
	if (!drain)
		return NULL;
	drain->declined =
		calloc(arena_slot_limit(&lender->arena) / 64 + 1, sizeof(*drain->declined));
	if (!drain->declined || rendezvous_grow(&drain->peers, peer_count)) {
		drain_shared_destroy(drain);
		return NULL;
	}
	drain->lender = lender;
	drain->rpc = rpc;
	drain->links_due = lender->options.now() + TIMEOUT;
	if (!drain_shared_left(lender))
		return drain;
	for (unsigned peer_id = 0; peer_id < peer_count; peer_id++) {
		if (!names[peer_id])
			continue;
		rendezvous_set(&drain->peers, peer_id, rendezvous_id(names[peer_id]),
			       RENDEZVOUS_UNKNOWN);
		rpc.ops->open(rpc.self, peer_id);
	}
	return drain;
}

void drain_shared_destroy(struct drain_shared *drain)
{
	if (!drain)
		return;
	rendezvous_destroy(&drain->peers);
	free(drain->declined);
	free(drain);
}

uint64_t drain_shared_left(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	uint64_t pages = lender->shared->pages;
	pthread_mutex_unlock(&lender->lock);
	return pages;
}

static bool call_peer(struct drain_shared *drain, struct rpc_call *call)
{
	const struct rpc *rpc = &drain->rpc;
	uint64_t deadline = drain->lender->options.now() + TIMEOUT;
	size_t expected = call->reply.head_bytes;
	call->lane = RPC_LANE_BACKGROUND;
	return !rpc->ops->start(rpc->self, call, deadline) &&
	       !rpc->ops->finish(rpc->self, call, deadline) && call->reply.head_bytes == expected;
}

/* True if the peer is still a home. */
static bool weigh(struct drain_shared *drain, unsigned peer_id)
{
	struct status_request asked = { .heaviest = drain->peers.heaviest };
	struct status_reply reply;
	struct rpc_call call = { .peer = peer_id,
				 .type = MESSAGE_STATUS,
				 .request = { .head = &asked, .head_bytes = sizeof(asked) },
				 .reply = { .head = &reply, .head_bytes = sizeof(reply) } };
	bool takes = call_peer(drain, &call) && !(reply.status.flags & HOME_DRAINING);
	uint64_t weight = takes ? min_u64(reply.status.weight, NO_SLOT) : 0;
	rendezvous_set(&drain->peers, peer_id, drain->peers.members[peer_id].id, weight);
	return weight;
}

static void weigh_next(struct drain_shared *drain)
{
	const struct rpc *rpc = &drain->rpc;
	unsigned peer_id = drain->next_peer;
	bool member = drain->peers.members[peer_id].weight;
	uint64_t now = drain->lender->options.now();
	struct rpc_link link = rpc->ops->link(rpc->self, peer_id);
	if (member && link.state == LINK_IDLE && now < drain->links_due) {
		rpc->ops->await(rpc->self, peer_id, link, now + LINK_WAIT);
		return;
	}
	if (member)
		weigh(drain, peer_id);
	drain->next_peer++;
}

/* Holds the pages of the slot's extent, each with the entry of its index. */
static void pack(struct drain_shared *drain, uint32_t slot)
{
	struct lender *lender = drain->lender;
	const struct shared_index *shared = lender->shared;
	const struct tenant *tenant = arena_chunk_of(&lender->arena, slot)->tenant;
	drain->put =
		(struct shared_put){ .volume = tenant->volume,
				     .quota = { .key = tenant->class_key,
						.policy = tenant->policy,
						.min_pages = tenant->min_pages,
						.max_pages = tenant->max_pages },
				     .ref_flags = REF_MOVING |
						  (shared->slots[slot].stream ? REF_STREAM : 0) };

	struct request_ctx ctx = { .lender = lender, .now = lender->options.now() };
	uint64_t first = extent_of_name(lender->arena.names[slot]) * EXTENT_PAGES;
	for (unsigned page = 0; page < EXTENT_PAGES; page++) {
		struct page_ref ref = { first + page, shared_index_find(shared, first + page),
					REF_MOVING };
		if (outgoing_hold(&drain->out, &lender->arena, page, ref.slot, ref.name) &&
		    lender_read(&ctx, NULL, &ref, &drain->out, page))
			drain->put.entries[page] =
				(struct shared_entry){ ref.name, shared->slots[ref.slot].salt };
	}
}

/* Without the lock. The call may wait, so it is given copies. Returns how many. */
static unsigned copy_out(struct drain_shared *drain)
{
	const struct arena *arena = &drain->lender->arena;
	unsigned count = 0;
	for (uint64_t left = drain->out.found; left; left &= left - 1) {
		unsigned page = first_bit(left);
		if (outgoing_copy(&drain->out, arena, page, &drain->seals[count],
				  drain->pages[count]))
			drain->put.entries[count++] = drain->put.entries[page];
	}
	outgoing_release(&drain->out, arena);
	drain->out.found = 0;
	return count;
}

/* Drops duplicates on its way to the next extent; false at the end. */
static bool pack_next(struct drain_shared *drain)
{
	struct lender *lender = drain->lender;
	const struct shared_index *shared = lender->shared;
	for (unsigned i = 0; i < SLOTS_AT_ONCE; i++) {
		if (!lender->draining || !(shared->pages + shared->duplicates) ||
		    drain->cursor == arena_slot_limit(&lender->arena))
			return false;
		uint32_t slot = drain->cursor++;
		if (shared->slots[slot].duplicate) {
			lender_free(lender, slot);
		} else if (shared->slots[slot].salt &&
			   !(drain->declined[slot / 64] >> slot % 64 & 1)) {
			pack(drain, slot);
			break;
		}
	}
	return true;
}

/* Sets a bit for each page that was taken. False if the home has failed, or has begun to drain too:
 * it is passed over from now on, as readers will pass it over. */
static bool deliver(struct drain_shared *drain, unsigned count, uint64_t *kept)
{
	uint64_t extent = extent_of_name(drain->put.entries[0].name);
	const struct rendezvous_ranking *ranking = rendezvous_rank(&drain->peers, extent);
	if (!ranking->count)
		return true;
	struct rpc_call call = {
		.peer = ranking->peer_ids[0],
		.type = MESSAGE_SHARED_PUT,
		.request = { .head = &drain->put,
			     .head_bytes = offsetof(struct shared_put, entries) +
					   count * sizeof(struct shared_entry) },
		.reply = { .head = kept, .head_bytes = sizeof(*kept) },
	};
	struct iovec parts[2];
	rpc_add_part(&call.request, parts, drain->seals, run_bytes(count, 0));
	rpc_add_part(&call.request, parts, drain->pages, run_bytes(0, count));
	if (!call_peer(drain, &call))
		*kept = 0;
	return *kept || weigh(drain, call.peer);
}

bool drain_shared_step(struct drain_shared *drain)
{
	struct lender *lender = drain->lender;
	if (drain->next_peer < drain->peers.count) {
		weigh_next(drain);
		return true;
	}
	pthread_mutex_lock(&lender->lock);
	bool more = pack_next(drain);
	pthread_mutex_unlock(&lender->lock);
	unsigned count = copy_out(drain);
	lender_return_chunks(lender);
	if (!count)
		return more;

	uint64_t kept = 0;
	if (!deliver(drain, count, &kept)) {
		drain->cursor--;
		return drain->peers.homes;
	}
	pthread_mutex_lock(&lender->lock);
	for (unsigned i = 0; i < count; i++) {
		uint32_t slot = shared_index_find(lender->shared, drain->put.entries[i].name);
		if (slot == NO_SLOT)
			continue;
		if (kept >> i & 1) {
			lender_free(lender, slot);
			counter_add(lender->options.counters, COUNTER_volume_handed_over, 1);
		} else {
			drain->declined[slot / 64] |= 1ULL << slot % 64;
		}
	}
	pthread_mutex_unlock(&lender->lock);
	lender_return_chunks(lender);
	return drain->peers.homes;
}

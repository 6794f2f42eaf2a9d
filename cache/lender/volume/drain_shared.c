#include "cache/lender/volume/drain_shared.h"

#include <stdlib.h>
#include <string.h>

#include "cache/lender/volume/shared_index.h"
#include "cache/policy/rendezvous.h"

#define PATIENCE SECOND
#define LINK_POLL MILLISECOND
enum { SLOTS_AT_ONCE = 4096 };

struct drain_shared {
	struct lender *lender;
	struct rpc rpc;
	struct rendezvous ring;
	unsigned greeted; /* places */
	uint64_t links_due;
	uint32_t cursor;
	uint64_t *declined; /* a bit for each slot */

	struct shared_put put;
	struct record records[EXTENT_PAGES];
};

static uint32_t slots_of(const struct lender *lender)
{
	return lender->arena.chunk_limit * lender->arena.chunk_slots;
}

struct drain_shared *drain_shared_create(struct lender *lender, struct rpc rpc,
					 const char *const *names, unsigned places)
{
	struct drain_shared *handover = calloc(1, sizeof(*handover));
	if (!handover)
		return NULL;
	handover->declined = calloc(slots_of(lender) / 64 + 1, sizeof(*handover->declined));
	if (!handover->declined || rendezvous_grow(&handover->ring, places)) {
		drain_shared_destroy(handover);
		return NULL;
	}
	handover->lender = lender;
	handover->rpc = rpc;
	handover->links_due = lender->options.now() + PATIENCE;
	if (!drain_shared_left(lender))
		return handover;
	for (unsigned place = 0; place < places; place++) {
		if (!names[place])
			continue;
		rendezvous_set(&handover->ring, place, rendezvous_id(names[place]),
			       RENDEZVOUS_UNKNOWN);
		rpc.ops->open(rpc.self, place);
	}
	return handover;
}

void drain_shared_destroy(struct drain_shared *handover)
{
	if (!handover)
		return;
	rendezvous_destroy(&handover->ring);
	free(handover->declined);
	free(handover);
}

uint64_t drain_shared_left(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	uint64_t pages = shelf_of(lender)->pages;
	pthread_mutex_unlock(&lender->lock);
	return pages;
}

static bool call_peer(struct drain_shared *handover, struct rpc_call *call)
{
	const struct rpc *rpc = &handover->rpc;
	uint64_t deadline = handover->lender->options.now() + PATIENCE;
	size_t expected = call->reply.head_bytes;
	call->lane = RPC_LANE_BACKGROUND;
	return !rpc->ops->start(rpc->self, call, deadline) &&
	       !rpc->ops->finish(rpc->self, call, deadline) && call->reply.head_bytes == expected;
}

/* True if the place is still a home. */
static bool weigh(struct drain_shared *handover, unsigned place)
{
	struct status_request greeting = { .heaviest = handover->ring.heaviest };
	struct status_reply reply;
	struct rpc_call call = { .peer = place,
				 .type = MESSAGE_STATUS,
				 .request = { .head = &greeting, .head_bytes = sizeof(greeting) },
				 .reply = { .head = &reply, .head_bytes = sizeof(reply) } };
	bool takes = call_peer(handover, &call) && !(reply.status.flags & HOME_DRAINING);
	uint64_t weight = takes ? min_u64(reply.status.weight, NO_SLOT) : 0;
	rendezvous_set(&handover->ring, place, handover->ring.members[place].id, weight);
	return weight;
}

static void greet_next(struct drain_shared *handover)
{
	const struct rpc *rpc = &handover->rpc;
	unsigned place = handover->greeted;
	bool member = handover->ring.members[place].weight;
	if (member && rpc->ops->link(rpc->self, place).state == LINK_IDLE &&
	    handover->lender->options.now() < handover->links_due) {
		struct timespec pause = clock_timespec(LINK_POLL);
		nanosleep(&pause, NULL);
		return;
	}
	if (member)
		weigh(handover, place);
	handover->greeted++;
}

/* Copies out the pages of the slot's extent, and returns how many. */
static unsigned pack(struct drain_shared *handover, uint32_t slot)
{
	struct lender *lender = handover->lender;
	const struct shelf *shelf = shelf_of(lender);
	const struct tenant *tenant = arena_chunk_of(&lender->arena, slot)->tenant;
	handover->put =
		(struct shared_put){ .volume = tenant->volume,
				     .terms = { .key = tenant->class_key,
						.policy = tenant->policy,
						.min_pages = tenant->min_pages,
						.max_pages = tenant->max_pages },
				     .ref_flags = REF_MOVING |
						  (shelf->slots[slot].stream ? REF_STREAM : 0) };

	struct visit visit = { .lender = lender, .now = lender->options.now() };
	uint64_t first = extent_of_name(lender->arena.names[slot]) * EXTENT_PAGES;
	unsigned count = 0;
	for (unsigned page = 0; page < EXTENT_PAGES; page++) {
		struct page_ref ref = { first + page, shelf_find(shelf, first + page), REF_MOVING };
		struct chunk *chunk = lender_find(lender, NULL, &ref);
		if (chunk && lender_read(&visit, chunk, &ref, &handover->records[count]))
			handover->put.entries[count++] =
				(struct shared_entry){ ref.name, shelf->slots[ref.slot].salt };
	}
	return count;
}

/* Drops duplicates on its way to the next extent; -1 at the end. */
static int pack_next(struct drain_shared *handover)
{
	struct lender *lender = handover->lender;
	const struct shelf *shelf = shelf_of(lender);
	for (unsigned i = 0; i < SLOTS_AT_ONCE; i++) {
		if (!lender->draining || !(shelf->pages + shelf->duplicates) ||
		    handover->cursor == slots_of(lender))
			return -1;
		uint32_t slot = handover->cursor++;
		if (shelf->slots[slot].duplicate)
			lender_free(lender, slot);
		else if (shelf->slots[slot].salt &&
			 !(handover->declined[slot / 64] >> slot % 64 & 1))
			return (int)pack(handover, slot);
	}
	return 0;
}

/* Sets a bit for each page that was taken. False if the home has failed, or has begun to drain too:
 * it is passed over from now on, as readers will pass it over. */
static bool deliver(struct drain_shared *handover, unsigned count, uint64_t *kept)
{
	uint64_t extent = extent_of_name(handover->put.entries[0].name);
	const struct ranking *ranking = rendezvous_rank(&handover->ring, extent);
	if (!ranking->count)
		return true;
	struct rpc_call call = {
		.peer = ranking->places[0],
		.type = MESSAGE_SHARED_PUT,
		.request = { &handover->put, handover->records,
			     offsetof(struct shared_put, entries) +
				     count * sizeof(struct shared_entry),
			     count * sizeof(struct record) },
		.reply = { .head = kept, .head_bytes = sizeof(*kept) },
	};
	if (!call_peer(handover, &call))
		*kept = 0;
	return *kept || weigh(handover, call.peer);
}

bool drain_shared_step(struct drain_shared *handover)
{
	struct lender *lender = handover->lender;
	if (handover->greeted < handover->ring.count) {
		greet_next(handover);
		return true;
	}
	pthread_mutex_lock(&lender->lock);
	int count = pack_next(handover);
	lender_unlock(lender);
	if (count <= 0)
		return !count;

	uint64_t kept = 0;
	if (!deliver(handover, (unsigned)count, &kept)) {
		handover->cursor--;
		return handover->ring.homes;
	}
	pthread_mutex_lock(&lender->lock);
	for (int i = 0; i < count; i++) {
		uint32_t slot = shelf_find(shelf_of(lender), handover->put.entries[i].name);
		if (slot == NO_SLOT)
			continue;
		if (kept >> i & 1) {
			lender_free(lender, slot);
			counter_add(lender->options.counters, COUNTER_volume_handed_over, 1);
		} else {
			handover->declined[slot / 64] |= 1ULL << slot % 64;
		}
	}
	lender_unlock(lender);
	return handover->ring.homes;
}

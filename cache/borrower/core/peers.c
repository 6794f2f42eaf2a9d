#include "cache/borrower/core/state.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"

#define TELL_WITHIN (20 * MILLISECOND)
/* By then the lender has forgotten us too. */
#define GIVEN_UP_AFTER (600 * SECOND)
enum { UNTOLD_MAX = 8192, WINDOWS_MAX = 1 << 20 };

struct window {
	struct table_item item;
	uint64_t address;
	uint32_t key;
};

int peer_start(struct borrower *borrower, struct rpc_call *call, uint64_t deadline)
{
	const struct rpc *rpc = &borrower->options.rpc;
	return rpc->ops->start(rpc->self, call, deadline);
}

int peer_finish(struct borrower *borrower, struct rpc_call *call, uint64_t deadline)
{
	const struct rpc *rpc = &borrower->options.rpc;
	return rpc->ops->finish(rpc->self, call, deadline);
}

int peer_call(struct borrower *borrower, struct rpc_call *call, uint64_t patience)
{
	uint64_t deadline = borrower->options.now() + patience;
	return peer_start(borrower, call, deadline) ?: peer_finish(borrower, call, deadline);
}

bool peer_is_own(const struct borrower *borrower, const struct peer *peer)
{
	return peer->index == borrower->own;
}

bool peer_answers(const struct peer *peer)
{
	return peer->link.state == LINK_UP && !peer->health.silent;
}

bool peer_takes(const struct borrower *borrower, const struct peer *peer, struct put_terms terms)
{
	bool tolerated = terms.however_slow && !peer->health.silent &&
			 borrower->options.now() < borrower->warming_until;
	return peer->link.state == LINK_UP && (!peer->health.slow || tolerated) && peer->holder &&
	       peer->capacity && (terms.may_stay || !peer_is_own(borrower, peer)) &&
	       (!terms.moving || peer->room) &&
	       (!terms.stream || health_streams_well(&peer->health, &borrower->backing_speed,
						     borrower->options.now()));
}

bool any_peer_takes(const struct borrower *borrower, struct put_terms terms)
{
	for (unsigned i = 0; i < borrower->lender_count; i++)
		if (peer_takes(borrower, &borrower->peers[i], terms))
			return true;
	return false;
}

void peer_failed(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	if (!peer->health.silent)
		health_failed(&peer->health, now);
	peer_forget_windows(peer); /* a stale key may be the cause */
	event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	event_signal(&borrower->wakeups[DUTY_SEND]); /* its outbox is for others now */
}

void peer_follow_link(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	const struct rpc *rpc = &borrower->options.rpc;
	if (!peer->followed)
		return;
	struct rpc_link link = rpc->ops->link(rpc->self, peer->index);
	if (link.state == peer->link.state && link.session == peer->link.session) {
		if (link.state != LINK_UP && now >= peer->down_since + GIVEN_UP_AFTER)
			peer_set_tenancy(borrower, peer, 0);
		return;
	}

	if (peer->link.state == LINK_UP)
		peer->down_since = now;
	peer->link = link;
	if (peer_is_own(borrower, peer))
		borrower->own_is_up = link.state == LINK_UP;
	peer->health = (struct health){ 0 };
	peer_forget_windows(peer);
	peer->exchange_at = now;
	event_signal(&borrower->wakeups[DUTY_SEND]);
}

static unsigned unused_holder(const struct borrower *borrower)
{
	for (unsigned i = 1; i < HOLDERS_MAX; i++)
		if (!borrower->holders[i].peer && !borrower->holders[i].pages)
			return i;
	return 0;
}

static void end_tenancy(struct borrower *borrower, struct peer *peer)
{
	/* Claims that were waiting to be freed are counted as stale already. */
	struct holder *holder = &borrower->holders[peer->holder];
	borrower->stale_claims += holder->pages - holder->unfreed;
	holder->peer = NULL;
	peer->holder = 0;
	peer->room = peer->capacity = peer->volume_pages = 0;
	peer_forget_windows(peer);
	queue_clear(&peer->frees);
	queue_clear(&peer->unseen_hits);
	queue_clear(&peer->leaving);
	event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
}

void peer_set_tenancy(struct borrower *borrower, struct peer *peer, uint64_t tenancy)
{
	if (peer->holder && tenancy != peer->tenancy)
		end_tenancy(borrower, peer);
	peer->tenancy = tenancy;
	if (!tenancy || peer->holder)
		return;
	peer->holder = unused_holder(borrower);
	if (peer->holder)
		borrower->holders[peer->holder] = (struct holder){ .peer = peer };
}

void peer_exchange_by(struct borrower *borrower, struct peer *peer, uint64_t when)
{
	if (when >= peer->exchange_at)
		return;
	peer->exchange_at = when;
	event_signal(&borrower->wakeups[DUTY_SEND]);
}

bool peer_tell(struct borrower *borrower, struct peer *peer, struct queue *queue,
	       struct page_ref ref)
{
	if (queue->length >= UNTOLD_MAX || !queue_push(queue, &ref))
		return false;
	if (queue->length == 1)
		peer_exchange_by(borrower, peer, borrower->options.now() + TELL_WITHIN);
	else if (queue->length == EXCHANGE_HITS_MAX)
		peer_exchange_by(borrower, peer, 0);
	return true;
}

static struct window *find_window(const struct peer *peer, uint32_t chunk)
{
	struct table_item *item = table_find(&peer->windows, chunk);
	return item ? container_of(item, struct window, item) : NULL;
}

void peer_learn_windows(struct peer *peer, uint32_t chunk_slots, const void *windows, size_t count)
{
	if (chunk_slots != peer->chunk_slots)
		peer_forget_windows(peer);
	peer->chunk_slots = chunk_slots;
	if (!count || (!peer->windows.buckets && table_init(&peer->windows)))
		return;

	for (size_t i = 0; i < count && chunk_slots && peer->link.one_sided; i++) {
		struct chunk_window told;
		memcpy(&told, (const char *)windows + i * sizeof(told), sizeof(told));
		struct window *window = find_window(peer, told.chunk);
		if (!window) {
			window = peer->windows.count < WINDOWS_MAX ? malloc(sizeof(*window)) : NULL;
			if (!window)
				return;
			table_insert(&peer->windows, &window->item, told.chunk);
		}
		window->address = told.address;
		window->key = told.key;
	}
}

static void free_window(struct table_item *item)
{
	free(container_of(item, struct window, item));
}

void peer_forget_windows(struct peer *peer)
{
	table_empty(&peer->windows, free_window);
}

bool peer_locate(const struct peer *peer, uint32_t slot, struct rpc_remote *out)
{
	const struct window *window =
		peer->windows.count ? find_window(peer, slot / peer->chunk_slots) : NULL;
	if (!window)
		return false;
	*out = (struct rpc_remote){
		.address = window->address + slot % peer->chunk_slots * sizeof(struct record),
		.key = window->key,
		.bytes = sizeof(struct record),
	};
	return true;
}

uint64_t peer_volume_pages(const struct peer *peer)
{
	return peer->link.state == LINK_UP ? peer->volume_pages : 0;
}

struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry)
{
	return entry->known ? borrower->holders[entry->holder].peer : NULL;
}

void claim_make(struct borrower *borrower, struct entry *entry, uint64_t name, struct peer *peer,
		uint32_t slot)
{
	assert(entry->known && !entry->holder && peer->holder);
	entry->holder = peer->holder;
	entry->slot = slot;
	borrower->holders[peer->holder].pages++;
	class_count_claim(borrower, name, 1);
}

void claim_outdate(struct borrower *borrower, struct entry *entry)
{
	if (claim_peer(borrower, entry)) {
		borrower->holders[entry->holder].unfreed++;
		borrower->stale_claims++;
	}
	entry->known = false;
}

void claim_end(struct borrower *borrower, struct entry *entry, uint64_t name)
{
	struct holder *holder = &borrower->holders[entry->holder];
	if (!claim_peer(borrower, entry)) {
		borrower->stale_claims--;
		holder->unfreed -= holder->peer != NULL;
	}
	holder->pages--;
	class_count_claim(borrower, name, -1);
	entry->holder = 0;
	entry->slot = 0;
}

bool claim_release(struct borrower *borrower, struct entry *entry, uint64_t name, bool insist)
{
	if (!entry->holder)
		return true;
	struct peer *peer = borrower->holders[entry->holder].peer;
	struct page_ref ref = { .name = name, .slot = entry->slot };
	if (peer && !peer_tell(borrower, peer, &peer->frees, ref) && peer_answers(peer) &&
	    !insist) {
		borrower->frees_full = true;
		return false;
	}
	claim_end(borrower, entry, name);
	return true;
}

struct entry *claim_find(const struct borrower *borrower, const struct peer *peer,
			 const struct page_ref *ref)
{
	struct entry *entry = catalog_find(&borrower->catalog, ref->name);
	if (!entry || !entry->holder || entry->holder != peer->holder || entry->slot != ref->slot)
		return NULL;
	return entry;
}

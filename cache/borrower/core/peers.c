#include "cache/borrower/core/state.h"

#include <stdlib.h>
#include <string.h>

#define TELL_WITHIN (20 * MILLISECOND)
/* By then the lender has forgotten us too. */
#define GIVEN_UP_AFTER (600 * SECOND)
#define CROWD_LASTS SECOND
/* Longer than a job pauses between epochs, after which its nodes all start at once. */
#define CROWD_EXPECTED (30 * SECOND)
enum { CROWD_TIMEOUT_FACTOR = 4, UNTOLD_MAX = 8192, WINDOWS_MAX = 1 << 20 };

struct remote_window {
	struct table_item item;
	uint64_t address;
	uint32_t key;
};

int peer_call_by(struct borrower *borrower, struct rpc_call *call, uint64_t deadline)
{
	const struct rpc *rpc = &borrower->options.rpc;
	return rpc->ops->start(rpc->self, call, deadline)
		       ?: rpc->ops->finish(rpc->self, call, deadline);
}

int peer_call(struct borrower *borrower, struct rpc_call *call, uint64_t timeout)
{
	return peer_call_by(borrower, call, borrower_now(borrower) + timeout);
}

void peers_note_store(struct borrower *borrower, unsigned pages, uint64_t ns)
{
	histogram_add(&borrower->options.counters->latencies[LATENCY_backing], ns);
	pthread_mutex_lock(&borrower->lock);
	uint64_t now = borrower_now(borrower);
	backing_speed_sample(&borrower->peers.store, pages, ns, now);
	time_saved_store(&borrower->peers.time_saved, pages, ns, now);
	pthread_mutex_unlock(&borrower->lock);
}

void peers_note_answer(struct peer_set *peers, uint64_t ns, uint64_t now)
{
	if (ns >= peers->slowest_ns || now >= peers->slowest_at + CROWD_EXPECTED) {
		peers->slowest_ns = ns;
		peers->slowest_at = now;
	}
}

void peers_note_crowd(struct peer_set *peers, unsigned readers, uint64_t now)
{
	if (readers <= 1)
		return;
	peers->crowd = max_u64(readers, now < peers->crowded_until ? peers->crowd : 0);
	peers->crowded_until = now + CROWD_LASTS;
}

/* Where every node is short of processors, all answers are late, and the store's would be too. */
uint64_t peers_timeout(const struct borrower *borrower)
{
	const struct peer_set *peers = &borrower->peers;
	uint64_t timeout = max_u64(backing_speed_timeout(&peers->store), aside_backlog(borrower));
	if (!peers->crowded_until ||
	    borrower_now(borrower) >= peers->crowded_until + CROWD_EXPECTED)
		return timeout;
	uint64_t usual = max_u64(peers->slowest_ns, backing_speed_latency(&peers->store));
	return clamp_u64(CROWD_TIMEOUT_FACTOR * usual, max_u64(timeout, LINK_WAIT), SECOND);
}

bool peer_is_own(const struct borrower *borrower, const struct peer *peer)
{
	return peer->id == borrower->peers.own;
}

bool peer_answers(const struct peer *peer)
{
	return peer->link.state == LINK_UP && !peer->health.silent;
}

bool peer_takes(const struct borrower *borrower, const struct peer *peer, struct put_options how)
{
	bool tolerated = how.however_slow && !peer->health.silent &&
			 borrower_now(borrower) < borrower->peers.warming_until;
	return peer->link.state == LINK_UP && (!peer->health.slow || tolerated) && peer->tenancy &&
	       peer->capacity && (how.may_stay || !peer_is_own(borrower, peer)) &&
	       (!how.moving || peer->room) &&
	       (!how.stream ||
		health_streams_well(&peer->health, &borrower->peers.store, borrower_now(borrower)));
}

bool any_peer_takes(const struct borrower *borrower, struct put_options how)
{
	for (unsigned i = 0; i < borrower->peers.count; i++)
		if (peer_takes(borrower, &borrower->peers.at[i], how))
			return true;
	return false;
}

void peer_failed(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	if (!peer->health.silent)
		health_failed(&peer->health, now);
	peer_forget_windows(peer); /* a stale key may be the cause */
	borrower_wake(borrower, DUTY_MAINTAIN);
	borrower_wake(borrower, DUTY_SEND); /* its outbox is for others now */
}

void peer_follow_link(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	const struct rpc *rpc = &borrower->options.rpc;
	if (!peer->followed)
		return;
	struct rpc_link link = rpc->ops->link(rpc->self, peer->id);
	if (link.state == peer->link.state && link.session == peer->link.session) {
		if (link.state != LINK_UP && now >= peer->down_since + GIVEN_UP_AFTER)
			peer_set_tenancy(borrower, peer, 0);
		return;
	}

	if (peer->link.state == LINK_UP)
		peer->down_since = now;
	peer->link = link;
	if (peer_is_own(borrower, peer))
		borrower->peers.own_is_up = link.state == LINK_UP;
	peer->health = (struct health){ 0 };
	peer->deaf = link.state != LINK_UP;
	peer_forget_windows(peer);
	peer->exchange_at = now;
	borrower_wake(borrower, DUTY_SEND);
}

void peer_set_tenancy(struct borrower *borrower, struct peer *peer, uint64_t id)
{
	if (peer->tenancy && id != peer->tenancy_id) {
		tenancy_end(&borrower->claims, peer->tenancy);
		peer->tenancy = 0;
		peer->room = peer->capacity = peer->volume_pages = 0;
		peer_forget_windows(peer);
		pthread_mutex_lock(&peer->lock);
		queue_clear(&peer->frees);
		queue_clear(&peer->unseen_hits);
		pthread_mutex_unlock(&peer->lock);
		queue_clear(&peer->leaving);
		borrower_wake(borrower, DUTY_MAINTAIN);
	}
	peer->tenancy_id = id;
	if (id && !peer->tenancy)
		peer->tenancy = tenancy_begin(&borrower->claims, peer);
}

void peer_exchange_by(struct borrower *borrower, struct peer *peer, uint64_t when)
{
	if (when >= peer->exchange_at)
		return;
	peer->exchange_at = when;
	borrower_wake(borrower, DUTY_SEND);
}

static bool tell(struct borrower *borrower, struct peer *peer, struct queue *queue,
		 const struct page_ref *refs, size_t count)
{
	pthread_mutex_lock(&peer->lock);
	size_t before = queue->length;
	bool told = queue_push_all(queue, refs, min_u64(count, less(UNTOLD_MAX, before))) == count;
	uint64_t due = queue->length >= EXCHANGE_HITS_MAX ? 0
		       : before				  ? NEVER
							  : borrower_now(borrower) + TELL_WITHIN;
	bool sooner = due < peer->tell_at;
	if (sooner)
		peer->tell_at = due;
	pthread_mutex_unlock(&peer->lock);
	if (sooner)
		borrower_wake(borrower, DUTY_SEND);
	return told;
}

bool peer_free(struct borrower *borrower, struct peer *peer, uint64_t name, uint32_t slot)
{
	return tell(borrower, peer, &peer->frees, &(struct page_ref){ name, slot, 0 }, 1);
}

void peer_tell_hits(struct borrower *borrower, struct peer *peer, const struct page_ref *refs,
		    unsigned count)
{
	tell(borrower, peer, &peer->unseen_hits, refs, count);
}

uint64_t peer_frees_untold(struct peer *peer)
{
	pthread_mutex_lock(&peer->lock);
	uint64_t count = peer->frees.length;
	pthread_mutex_unlock(&peer->lock);
	return count;
}

void peer_take_news(struct peer *peer, struct exchange_request *head, struct page_ref *refs)
{
	pthread_mutex_lock(&peer->lock);
	head->hit_count = (uint32_t)queue_take(&peer->unseen_hits, refs, EXCHANGE_HITS_MAX);
	head->free_count =
		(uint32_t)queue_take(&peer->frees, refs + head->hit_count, EXCHANGE_FREES_MAX);
	peer->tell_at = peer->frees.length || peer->unseen_hits.length ? 0 : NEVER;
	pthread_mutex_unlock(&peer->lock);
}

static struct remote_window *find_window(const struct peer *peer, uint32_t chunk)
{
	struct table_item *item = table_find(&peer->windows, chunk);
	return item ? container_of(item, struct remote_window, item) : NULL;
}

static void free_window(struct table_item *item)
{
	free(container_of(item, struct remote_window, item));
}

static void learn_windows(struct peer *peer, uint32_t chunk_slots, const void *windows,
			  size_t count)
{
	if (chunk_slots != peer->chunk_slots)
		table_empty(&peer->windows, free_window);
	peer->chunk_slots = chunk_slots;
	if (!count || (!peer->windows.buckets && table_init(&peer->windows)))
		return;

	for (size_t i = 0; i < count && chunk_slots; i++) {
		struct chunk_window told;
		memcpy(&told, (const char *)windows + i * sizeof(told), sizeof(told));
		struct remote_window *window = find_window(peer, told.chunk);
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

void peer_learn_windows(struct peer *peer, uint32_t chunk_slots, const void *windows, size_t count)
{
	if (!peer->link.one_sided)
		return;
	pthread_mutex_lock(&peer->lock);
	learn_windows(peer, chunk_slots, windows, count);
	pthread_mutex_unlock(&peer->lock);
}

void peer_forget_windows(struct peer *peer)
{
	pthread_mutex_lock(&peer->lock);
	table_empty(&peer->windows, free_window);
	pthread_mutex_unlock(&peer->lock);
}

unsigned peer_locate(struct peer *peer, uint32_t slot, unsigned count, struct rpc_remote *seals,
		     struct rpc_remote *pages)
{
	pthread_mutex_lock(&peer->lock);
	const struct remote_window *window =
		peer->windows.count ? find_window(peer, slot / peer->chunk_slots) : NULL;
	if (window) {
		uint32_t within = slot % peer->chunk_slots;
		count = (unsigned)min_u64(count, peer->chunk_slots - within);
		*pages = (struct rpc_remote){ window->address + within * PAGE_BYTES, window->key,
					      (uint32_t)run_bytes(0, count) };
		*seals =
			(struct rpc_remote){ window->address + run_bytes(within, peer->chunk_slots),
					     window->key, (uint32_t)run_bytes(count, 0) };
	}
	pthread_mutex_unlock(&peer->lock);
	return window ? count : 0;
}

uint64_t peer_volume_pages(const struct peer *peer)
{
	return peer->link.state == LINK_UP ? peer->volume_pages : 0;
}

uint64_t peers_volume_pages(const struct borrower *borrower)
{
	uint64_t pages = 0, up = 0, idle = 0;
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		const struct peer *peer = &borrower->peers.at[i];
		pages += peer_volume_pages(peer);
		up += peer->link.state == LINK_UP && peer->tenancy_id;
		idle += peer->link.state == LINK_IDLE;
	}
	return up ? pages + pages * idle / up : 0; /* links that are idle are taken to be alike */
}

#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

#define LINGER (4 * MILLISECOND) /* for a batch to fill */
#define NEWS_EVERY SECOND
#define RETRY_AFTER (20 * MILLISECOND)
enum { PATIENCE_FACTOR = 8, ROUTED_AT_ONCE = 256, LEAVING_MAX = 1 << 18 };

struct exchange {
	struct peer *peer;
	uint64_t session;
	struct exchange_request head;
	struct put *puts[BATCH_PAGES];
	struct rpc_call call;
	struct exchange_reply reply;
};

bool put_submit(struct borrower *borrower, struct entry *entry, uint64_t name, const void *page,
		struct put_terms terms)
{
	if (!borrower->spare_count) {
		counter_add(borrower->options.counters, COUNTER_puts_dropped, 1);
		return false;
	}
	struct put *put = list_first(&borrower->spare_puts, struct put, link);
	list_remove(&put->link);
	borrower->spare_count--;
	put->name = name;
	put->hash = entry->hash;
	put->terms = terms;
	memcpy(put->page, page, PAGE_BYTES);
	entry->sending = true;

	list_append(&borrower->unrouted, &put->link);
	if (borrower->unrouted_count++ == 0)
		borrower->route_at = borrower->options.now() + LINGER;
	if (borrower->unrouted_count % BATCH_PAGES == 0 || borrower->unrouted_count == 1)
		event_signal(&borrower->wakeups[DUTY_SEND]);
	return true;
}

bool borrower_is_behind(struct borrower *borrower)
{
	if (borrower->options.fallback && !classes_set_the_pace(borrower))
		return false;
	pthread_mutex_lock(&borrower->lock);
	bool behind = borrower->spare_count < PUT_BUFFERS / 2 &&
		      any_peer_takes(borrower, (struct put_terms){ .may_stay = true });
	pthread_mutex_unlock(&borrower->lock);
	return behind;
}

/* The put's entry, unless the page has changed since. */
static struct entry *entry_of(const struct borrower *borrower, const struct put *put)
{
	struct entry *entry = catalog_find(&borrower->catalog, put->name);
	return entry && entry->known && entry->hash == put->hash ? entry : NULL;
}

/* Ends a put that `peer` stored in `slot`, or that no one did. */
static void end_put(struct borrower *borrower, struct put *put, struct peer *peer, uint32_t slot)
{
	struct entry *entry = entry_of(borrower, put);
	if (entry)
		entry->sending = false;
	class_end_put(put);
	if (slot != NO_SLOT) {
		if (entry && (put->terms.moving || !claim_peer(borrower, entry)))
			claim_release(borrower, entry, put->name, true);
		if (entry && !entry->holder && peer->holder && class_can_claim(borrower, put->name))
			claim_make(borrower, entry, put->name, peer, slot);
		else
			peer_tell(borrower, peer, &peer->frees,
				  (struct page_ref){ .name = put->name, .slot = slot });
	}
	if (entry && put->terms.then_drop && peer)
		sweep_drop(borrower, put->name);
	catalog_prune(&borrower->catalog, put->name);
	if (put->terms.warm)
		warm_put_ended(borrower, peer && slot == NO_SLOT);

	list_prepend(&borrower->spare_puts, &put->link);
	borrower->spare_count++;
}

/* A page that went astray is probably still in the kernel's cache, and can be swept up later. */
static void drop_put(struct borrower *borrower, struct put *put)
{
	struct entry *entry = entry_of(borrower, put);
	struct job_state *job = job_find(borrower, put->terms.job);
	if (entry && job && !put->terms.moving && !put->terms.stream)
		job_queue(borrower, job, entry, put->name);
	counter_add(borrower->options.counters, COUNTER_puts_dropped, 1);
	end_put(borrower, put, NULL, NO_SLOT);
}

static struct peer *place(struct borrower *borrower, const struct put *put)
{
	unsigned count = 0, class = class_of_page(borrower, put->name);
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		const struct peer *peer = &borrower->peers[i];
		if (peer_takes(borrower, peer, put->terms))
			borrower->candidates[count++] = class_candidate(borrower, peer, class);
	}
	const struct candidate *chosen =
		count == 1 ? borrower->candidates
			   : placement_choose(borrower->candidates, count, put->name);
	return chosen ? &borrower->peers[chosen->peer] : NULL;
}

static void route(struct borrower *borrower, uint64_t now)
{
	for (unsigned i = 0; i < ROUTED_AT_ONCE && borrower->unrouted_count; i++) {
		struct put *put = list_first(&borrower->unrouted, struct put, link);
		list_remove(&put->link);
		borrower->unrouted_count--;
		struct peer *peer = place(borrower, put);
		if (!peer) {
			drop_put(borrower, put);
			continue;
		}
		peer->room -= peer->room != 0;
		list_append(&peer->outbox, &put->link);
		bool full = ++peer->outbox_count >= BATCH_PAGES;
		peer->exchange_at = min_u64(peer->exchange_at, full ? now : borrower->route_at);
	}
}

static struct put *pop_outbox(struct peer *peer)
{
	struct put *put = list_first(&peer->outbox, struct put, link);
	list_remove(&put->link);
	peer->outbox_count--;
	return put;
}

static void reroute(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	for (; peer->outbox_count; borrower->unrouted_count++) {
		list_append(&borrower->unrouted, &pop_outbox(peer)->link);
		borrower->route_at = now;
	}
}

/* A second exchange with one peer is only for a full batch, so a stalled one ties up one sender. */
static struct peer *choose_peer(struct borrower *borrower, uint64_t now, uint64_t *due)
{
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		struct peer *peer =
			&borrower->peers[borrower->next_peer++ % borrower->lender_count];
		if (!peer_answers(peer) || (peer->health.slow && now >= borrower->warming_until))
			reroute(borrower, peer, now);
		if (!peer_answers(peer) || (peer->exchanges && peer->outbox_count < BATCH_PAGES))
			continue;
		if (peer->exchange_at <= now)
			return peer;
		*due = min_u64(*due, peer->exchange_at);
	}
	if (borrower->unrouted_count)
		*due = min_u64(*due,
			       borrower->unrouted_count < BATCH_PAGES ? borrower->route_at : now);
	return NULL;
}

static void schedule(struct peer *peer, uint64_t now)
{
	uint64_t delay = NEWS_EVERY;
	if (peer->outbox_count >= BATCH_PAGES || peer->frees.length || peer->unseen_hits.length)
		delay = 0;
	else if (peer->outbox_count)
		delay = LINGER;
	peer->exchange_at = now + delay;
}

static bool wants_room(const struct borrower *borrower, const struct peer *peer, uint64_t now)
{
	for (unsigned i = 0; i < borrower->job_count; i++) {
		const struct job_state *job = borrower->jobs[i];
		if (job->short_at && now < job->short_at + 2 * NEWS_EVERY &&
		    (job->job.apart || !peer_is_own(borrower, peer)))
			return true;
	}
	return false;
}

static void gather(struct borrower *borrower, struct sender *sender, struct exchange *exchange,
		   uint64_t now)
{
	struct peer *peer = exchange->peer;
	struct exchange_request *head = &exchange->head;
	struct page_ref *refs = (struct page_ref *)(sender->request + sizeof(*head));

	/* Each lender would have had about its share of what the filter kept back. */
	head->passed = (borrower->passed - peer->passed_told) / (borrower->peer_count ?: 1);
	peer->passed_told = borrower->passed;
	head->volume = volume_id(borrower);
	head->wants_room = wants_room(borrower, peer, now);
	head->hit_count = (uint32_t)queue_take(&peer->unseen_hits, refs, EXCHANGE_HITS_MAX);
	refs += head->hit_count;
	head->free_count = (uint32_t)queue_take(&peer->frees, refs, EXCHANGE_FREES_MAX);
	refs += head->free_count;

	while (head->put_count < BATCH_PAGES && peer->outbox_count) {
		struct put *put = pop_outbox(peer);
		if (!entry_of(borrower, put)) {
			end_put(borrower, put, NULL, NO_SLOT);
			continue;
		}
		uint32_t flags =
			(put->terms.stream ? REF_STREAM : 0) | (put->terms.warm ? REF_WARM : 0);
		if (!class_send(borrower, peer, put, &flags)) {
			end_put(borrower, put, peer, NO_SLOT);
			continue;
		}
		exchange->puts[head->put_count++] = put;
		*refs++ = (struct page_ref){ put->name, NO_SLOT, flags };
	}
	memcpy(sender->request, head, sizeof(*head));

	exchange->call = (struct rpc_call){
		.peer = peer->index,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_EXCHANGE,
		.request = { sender->request, sender->records,
			     (size_t)((uint8_t *)refs - sender->request),
			     head->put_count * sizeof(struct record) },
		.reply = { .head = sender->reply, .head_bytes = sizeof(sender->reply) },
	};
	exchange->session = peer->link.session;
	peer->exchanges++;
	schedule(peer, now);
}

static bool seal_puts(struct seal *seal, struct sender *sender, const struct exchange *exchange)
{
	bool sealed = true;
	for (unsigned i = 0; sealed && i < exchange->head.put_count; i++)
		sealed = seal_page(seal, exchange->puts[i]->name, exchange->puts[i]->page,
				   &sender->records[i]);
	return sealed;
}

static int call_lender(struct borrower *borrower, struct sender *sender, struct exchange *exchange,
		       uint64_t patience)
{
	if (!seal_puts(borrower->seal, sender, exchange))
		return -ENOMEM;
	int err = classes_tell(borrower, exchange->peer, patience)
			  ?: peer_call(borrower, &exchange->call, patience);
	if (err)
		return err;

	struct exchange_reply *reply = &exchange->reply;
	size_t size = exchange->call.reply.head_bytes;
	if (size < sizeof(*reply))
		return -EBADMSG;
	memcpy(reply, sender->reply, sizeof(*reply));
	size_t refs = (size_t)reply->put_count + reply->notice_count;
	if (!reply->tenancy || reply->put_count != exchange->head.put_count ||
	    size != sizeof(*reply) + refs * sizeof(struct page_ref) +
			    reply->window_count * sizeof(struct chunk_window))
		return -EBADMSG;
	return 0;
}

static void take_notice(struct borrower *borrower, struct peer *peer, const struct page_ref *ref)
{
	struct entry *entry = claim_find(borrower, peer, ref);
	/* A page whose acknowledgement was lost would otherwise hold up a drain. */
	if (!entry && (ref->flags & REF_LEAVING))
		peer_tell(borrower, peer, &peer->frees,
			  (struct page_ref){ ref->name, ref->slot, 0 });
	if (!entry)
		return;
	if (!(ref->flags & REF_LEAVING)) {
		claim_end(borrower, entry, ref->name);
		catalog_prune(&borrower->catalog, ref->name);
	} else if (ref->flags & REF_PACKING) {
		classes_pack(borrower, entry, ref->name);
	} else if (peer->leaving.length < LEAVING_MAX && queue_push(&peer->leaving, ref)) {
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	}
}

static void settle(struct borrower *borrower, const struct sender *sender,
		   const struct exchange *exchange, uint64_t now)
{
	struct counters *counters = borrower->options.counters;
	struct peer *peer = exchange->peer;
	const struct exchange_reply *reply = &exchange->reply;
	const struct page_ref *refs = (const struct page_ref *)(sender->reply + sizeof(*reply));

	peer_set_tenancy(borrower, peer, reply->tenancy);
	if (!peer->capacity && reply->capacity)
		event_signal(&borrower->wakeups[DUTY_CAPTURE]);
	peer->capacity = min_u64(reply->capacity, NO_SLOT);
	peer->volume_pages = reply->volume_pages;
	peer->room = min_u64(reply->room, NO_SLOT);
	peer->room -= min_u64(peer->room, peer->outbox_count);

	/* First, so that a class at its maximum has room for the pages that displaced these. */
	for (unsigned i = 0; i < reply->notice_count; i++)
		take_notice(borrower, peer, &refs[reply->put_count + i]);
	counter_add(counters, COUNTER_puts_sent, reply->put_count);
	for (unsigned i = 0; i < reply->put_count; i++, refs++) {
		counter_add(counters, COUNTER_puts_declined, refs->slot == NO_SLOT);
		end_put(borrower, exchange->puts[i], peer, refs->slot);
	}
	peer_learn_windows(peer, reply->chunk_slots, refs + reply->notice_count,
			   reply->window_count);
	if (reply->more_notices && reply->notice_count)
		peer->exchange_at = now;
}

static void conclude(struct borrower *borrower, const struct sender *sender,
		     const struct exchange *exchange, int err, uint64_t now)
{
	struct peer *peer = exchange->peer;
	peer->exchanges--;
	/* An answer from before a reconnection may name a tenancy that has ended since. */
	bool same_session = exchange->session == peer->link.session;
	if (!err && same_session) {
		settle(borrower, sender, exchange, now);
		return;
	}
	for (unsigned i = 0; i < exchange->head.put_count; i++)
		drop_put(borrower, exchange->puts[i]);
	if (same_session)
		peer_failed(borrower, peer, now);
	peer->exchange_at = min_u64(peer->exchange_at, now + RETRY_AFTER);
}

/* One sender keeps the time, and the others sleep until they are rung for. */
static uint64_t rest(struct borrower *borrower, struct sender *sender, uint64_t due, uint64_t now)
{
	for (unsigned i = 0; i < BORROWER_SENDERS && due > now; i++) {
		uint64_t other = borrower->senders[i].sleeps_until;
		if (other > now && other <= due)
			return NEVER;
	}
	sender->sleeps_until = due;
	return due;
}

uint64_t borrower_send(struct borrower *borrower, unsigned sender_index)
{
	struct sender *sender = &borrower->senders[sender_index];
	uint64_t now = borrower->options.now(), due = NEVER;
	pthread_mutex_lock(&borrower->lock);
	sender->sleeps_until = 0;
	if (borrower->unrouted_count >= BATCH_PAGES || now >= borrower->route_at)
		route(borrower, now);
	struct exchange exchange = { .peer = choose_peer(borrower, now, &due) };
	if (exchange.peer)
		gather(borrower, sender, &exchange, now);
	else
		due = rest(borrower, sender, due, now);
	uint64_t patience =
		max_u64(PATIENCE_FACTOR * backing_speed_timeout(&borrower->backing_speed),
			homes_patience(borrower));
	pthread_mutex_unlock(&borrower->lock);
	if (!exchange.peer)
		return due;

	int err = call_lender(borrower, sender, &exchange, min_u64(patience, 2 * SECOND));
	now = borrower->options.now();
	pthread_mutex_lock(&borrower->lock);
	conclude(borrower, sender, &exchange, err, now);
	pthread_mutex_unlock(&borrower->lock);
	return now;
}

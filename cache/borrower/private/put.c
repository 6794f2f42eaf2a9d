/* Queues private pages, chooses a lender for each, and sends them in exchanges, which also carry
 * frees one way and the lender's news the other. */
#include "cache/borrower/private/private.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LINGER (4 * MILLISECOND) /* for a batch to fill */
#define PACING_MOST (500 * MILLISECOND)
#define NEWS_EVERY SECOND
#define RESEND_AFTER (20 * MILLISECOND)
enum { TIMEOUT_FACTOR = 8, ROUTED_AT_ONCE = 256, LEAVING_MAX = 1 << 18 };

struct put {
	struct list link;
	uint64_t name, hash;
	struct put_options how;
	struct class_state *grows; /* which counts it, while it is on its way */
	uint8_t *page;		   /* sealed in place, so a put is sent once at most */
};

struct put_state {
	struct list spare_puts, unrouted;
	unsigned unrouted_count, next_peer;
	uint64_t route_at;
	struct put puts[PUT_BUFFERS];
	uint8_t pages[PUT_BUFFERS][PAGE_BYTES];
	struct placement_candidate candidates[RPC_PEER_IDS_MAX];
	struct sender {
		uint64_t sleeps_until;
		_Alignas(uint64_t) uint8_t request[RPC_HEAD_MAX], reply[RPC_HEAD_MAX];
		struct page_seal seals[BATCH_PAGES];
		struct iovec parts[1 + BATCH_PAGES];
	} senders[BORROWER_SENDERS];
};

struct exchange {
	struct peer *peer;
	uint64_t session;
	struct exchange_request head;
	struct put *puts[BATCH_PAGES];
	struct rpc_call call;
	struct exchange_reply reply;
};

static struct put_state *state_of(const struct borrower *borrower)
{
	return borrower->private->puts.state;
}

int puts_init(struct put_queue *puts)
{
	struct put_state *state = puts->state = calloc(1, sizeof(*state));
	if (!state)
		return -ENOMEM;
	list_init(&state->spare_puts);
	list_init(&state->unrouted);
	for (unsigned i = 0; i < PUT_BUFFERS; i++) {
		state->puts[i].page = state->pages[i];
		list_append(&state->spare_puts, &state->puts[i].link);
	}
	puts->spare_count = PUT_BUFFERS;
	pthread_cond_init(&puts->ended, NULL);
	return 0;
}

bool put_submit(struct borrower *borrower, struct entry *entry, uint64_t name, const void *page,
		struct put_options how)
{
	if (!borrower->private->puts.spare_count) {
		borrower_tally(borrower, COUNTER_puts_dropped, 1);
		return false;
	}
	struct put *put = list_first(&state_of(borrower)->spare_puts, struct put, link);
	list_remove(&put->link);
	borrower->private->puts.spare_count--;
	put->name = name;
	put->hash = entry->hash;
	put->how = how;
	memcpy(put->page, page, PAGE_BYTES);
	entry->sending = true;

	list_append(&state_of(borrower)->unrouted, &put->link);
	if (state_of(borrower)->unrouted_count++ == 0)
		state_of(borrower)->route_at = borrower_now(borrower) + LINGER;
	if (state_of(borrower)->unrouted_count % BATCH_PAGES == 0 ||
	    state_of(borrower)->unrouted_count == 1)
		borrower_wake(borrower, DUTY_SEND);
	return true;
}

void puts_flush(struct borrower *borrower)
{
	state_of(borrower)->route_at = 0;
	borrower_wake(borrower, DUTY_SEND);
}

bool puts_await(struct borrower *borrower, uint64_t deadline)
{
	const struct timespec until = clock_timespec(deadline);
	thread_will_sleep();
	return !pthread_cond_clockwait(&borrower->private->puts.ended, &borrower->lock,
				       CLOCK_MONOTONIC, &until) &&
	       clock_now() < deadline;
}

void borrower_await_senders(struct borrower *borrower)
{
	if (borrower->options.fallback && !classes_set_the_pace(borrower))
		return;
	uint64_t deadline = clock_now() + PACING_MOST;
	pthread_mutex_lock(&borrower->lock);
	while (borrower->private->puts.spare_count < PUT_BUFFERS / 2 &&
	       any_peer_takes(borrower, (struct put_options){ .may_stay = true }) &&
	       puts_await(borrower, deadline))
		continue;
	pthread_mutex_unlock(&borrower->lock);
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
	if (put->grows)
		put->grows->growing--;
	put->grows = NULL;
	if (slot != NO_SLOT) {
		if (entry && (put->how.moving || !claim_peer(borrower, entry)))
			claim_release(borrower, entry, put->name, true);
		if (entry && !entry->tenancy && peer->tenancy &&
		    class_can_claim(borrower, put->name))
			claim_make(borrower, entry, put->name, peer, slot);
		else
			peer_tell(borrower, peer, &peer->frees,
				  (struct page_ref){ .name = put->name, .slot = slot });
	}
	if (entry && put->how.then_drop && peer)
		sweep_drop(borrower, put->name);
	catalog_prune(&borrower->catalog, put->name);
	borrower->private->puts.warm_declines += put->how.warm && peer && slot == NO_SLOT;

	list_prepend(&state_of(borrower)->spare_puts, &put->link);
	borrower->private->puts.spare_count++;
	pthread_cond_broadcast(&borrower->private->puts.ended);
}

/* A page that went astray is probably still in the kernel's cache, and can be swept up later. */
static void drop_put(struct borrower *borrower, struct put *put)
{
	struct entry *entry = entry_of(borrower, put);
	struct job_state *job = job_find(borrower, put->how.job);
	if (entry && job && !put->how.moving && !put->how.stream)
		job_queue(borrower, job, entry, put->name);
	borrower_tally(borrower, COUNTER_puts_dropped, 1);
	end_put(borrower, put, NULL, NO_SLOT);
}

static struct peer *choose_lender(struct borrower *borrower, const struct put *put)
{
	unsigned count = 0, class = class_of_page(borrower, put->name);
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		const struct peer *peer = &borrower->peers.at[i];
		if (peer_takes(borrower, peer, put->how))
			state_of(borrower)->candidates[count++] =
				class_candidate(borrower, peer, class);
	}
	const struct placement_candidate *chosen =
		count == 1 ? state_of(borrower)->candidates
			   : placement_choose(state_of(borrower)->candidates, count, put->name);
	return chosen ? &borrower->peers.at[chosen->peer] : NULL;
}

static void route(struct borrower *borrower, uint64_t now)
{
	for (unsigned i = 0; i < ROUTED_AT_ONCE && state_of(borrower)->unrouted_count; i++) {
		struct put *put = list_first(&state_of(borrower)->unrouted, struct put, link);
		list_remove(&put->link);
		state_of(borrower)->unrouted_count--;
		struct peer *peer = choose_lender(borrower, put);
		if (!peer) {
			drop_put(borrower, put);
			continue;
		}
		peer->room -= peer->room != 0;
		list_append(&peer->outbox, &put->link);
		bool full = ++peer->outbox_count >= BATCH_PAGES;
		peer->exchange_at =
			min_u64(peer->exchange_at, full ? now : state_of(borrower)->route_at);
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
	for (; peer->outbox_count; state_of(borrower)->unrouted_count++) {
		list_append(&state_of(borrower)->unrouted, &pop_outbox(peer)->link);
		state_of(borrower)->route_at = now;
	}
}

/* A second exchange with one peer is only for a full batch, so a stalled one ties up one sender. */
static struct peer *choose_peer(struct borrower *borrower, uint64_t now, uint64_t *due)
{
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		struct peer *peer =
			&borrower->peers
				 .at[state_of(borrower)->next_peer++ % borrower->peers.count];
		if (!peer_answers(peer) ||
		    (peer->health.slow && now >= borrower->peers.warming_until))
			reroute(borrower, peer, now);
		if (!peer_answers(peer) || (peer->exchanges && peer->outbox_count < BATCH_PAGES))
			continue;
		if (peer->exchange_at <= now)
			return peer;
		*due = min_u64(*due, peer->exchange_at);
	}
	if (state_of(borrower)->unrouted_count)
		*due = min_u64(*due, state_of(borrower)->unrouted_count < BATCH_PAGES
					     ? state_of(borrower)->route_at
					     : now);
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
	for (unsigned i = 0; i < borrower->jobs.count; i++) {
		const struct job_state *job = borrower->jobs.at[i];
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
	head->passed =
		(borrower->peers.filtered - peer->filtered_told) / (borrower->peers.others ?: 1);
	peer->filtered_told = borrower->peers.filtered;
	head->volume = borrower->volume_id;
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
			(put->how.stream ? REF_STREAM : 0) | (put->how.warm ? REF_WARM : 0);
		if (!class_send(borrower, peer, put->name, put->how.moving, &flags, &put->grows)) {
			end_put(borrower, put, peer, NO_SLOT);
			continue;
		}
		exchange->puts[head->put_count++] = put;
		*refs++ = (struct page_ref){ put->name, NO_SLOT, flags };
	}
	memcpy(sender->request, head, sizeof(*head));

	exchange->call = (struct rpc_call){
		.peer = peer->id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_EXCHANGE,
		.request = { .head = sender->request,
			     .head_bytes = (size_t)((uint8_t *)refs - sender->request) },
		.reply = { .head = sender->reply, .head_bytes = sizeof(sender->reply) },
	};
	exchange->session = peer->link.session;
	peer->exchanges++;
	schedule(peer, now);
}

static int call_lender(struct borrower *borrower, struct sender *sender, struct exchange *exchange,
		       uint64_t timeout)
{
	struct rpc_message *request = &exchange->call.request;
	rpc_add_part(request, sender->parts, sender->seals, run_bytes(exchange->head.put_count, 0));
	for (unsigned i = 0; i < exchange->head.put_count; i++) {
		const struct put *put = exchange->puts[i];
		if (!seal_page(borrower->private->seal, put->name, put->page, &sender->seals[i]))
			return -ENOMEM;
		rpc_add_part(request, sender->parts, put->page, PAGE_BYTES);
	}
	int err = peer_call(borrower, &exchange->call, timeout);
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
		move_packed_page(borrower, entry, ref->name);
	} else if (peer->leaving.length < LEAVING_MAX && queue_push(&peer->leaving, ref)) {
		borrower_wake(borrower, DUTY_MAINTAIN);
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
		borrower_wake(borrower, DUTY_CAPTURE);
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
	peer->exchange_at = min_u64(peer->exchange_at, now + RESEND_AFTER);
}

/* One sender keeps the time, and the others sleep until they are woken. */
static uint64_t rest(struct borrower *borrower, struct sender *sender, uint64_t due, uint64_t now)
{
	for (unsigned i = 0; i < BORROWER_SENDERS && due > now; i++) {
		uint64_t other = state_of(borrower)->senders[i].sleeps_until;
		if (other > now && other <= due)
			return NEVER;
	}
	sender->sleeps_until = due;
	return due;
}

uint64_t puts_send(struct borrower *borrower, unsigned sender_index,
		   int (*before)(struct borrower *, struct peer *, uint64_t timeout))
{
	struct sender *sender = &state_of(borrower)->senders[sender_index];
	uint64_t now = borrower_now(borrower), due = NEVER;
	pthread_mutex_lock(&borrower->lock);
	sender->sleeps_until = 0;
	if (state_of(borrower)->unrouted_count >= BATCH_PAGES ||
	    now >= state_of(borrower)->route_at)
		route(borrower, now);
	struct exchange exchange = { .peer = choose_peer(borrower, now, &due) };
	if (exchange.peer)
		gather(borrower, sender, &exchange, now);
	else
		due = rest(borrower, sender, due, now);
	uint64_t timeout = max_u64(TIMEOUT_FACTOR * backing_speed_timeout(&borrower->peers.store),
				   peers_timeout(borrower));
	pthread_mutex_unlock(&borrower->lock);
	if (!exchange.peer)
		return due;

	timeout = min_u64(timeout, 2 * SECOND);
	int err = before(borrower, exchange.peer, timeout)
			  ?: call_lender(borrower, sender, &exchange, timeout);
	now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	conclude(borrower, sender, &exchange, err, now);
	pthread_mutex_unlock(&borrower->lock);
	return now;
}

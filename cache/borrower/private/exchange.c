/* Chooses a lender for each run of puts, and sends them in exchanges, which also carry frees one
 * way and the lender's news the other. */
#include "cache/borrower/private/private.h"

#include <errno.h>
#include <string.h>

#define NEWS_EVERY SECOND
#define LIST_LASTS (10 * MILLISECOND)
#define RESEND_AFTER (20 * MILLISECOND)
enum { TIMEOUT_FACTOR = 8, ROUTED_AT_ONCE = 256 /* pages */, LEAVING_MAX = 1 << 18 };

struct exchange {
	struct borrower *borrower;
	struct sender *sender;
	struct peer *peer;
	uint64_t session;
	bool peer_knows_classes;
	struct list runs;
	unsigned count; /* of their puts, withheld ones included */
	struct put *puts[BATCH_PAGES];
	struct exchange_request head;
	struct exchange_reply reply;
	unsigned tenancy; /* that the reply names; pinned */
};

static struct put_queue *queue_of(const struct borrower *borrower)
{
	return &borrower->private->puts;
}

static unsigned list_puts(struct put *run, struct put **out)
{
	unsigned count = 0;
	for (; run; run = run->next)
		out[count++] = run;
	return count;
}

/* ---- To whom, and when ---- */

static void list_lenders(const struct borrower *borrower, struct lender_list *list,
			 struct put_options how, unsigned class)
{
	list->how = how;
	list->class = class;
	list->count = 0;
	for_each_peer (peer, borrower)
		if (peer_takes(borrower, peer, how))
			list->at[list->count++] = class_candidate(borrower, peer, class);
}

static bool is_list_for(const struct lender_list *list, struct put_options how, unsigned class)
{
	return list->class == class && list->how.stream == how.stream &&
	       list->how.may_stay == how.may_stay && list->how.moving == how.moving &&
	       list->how.however_slow == how.however_slow;
}

/* Lets go of the lock while it ranks many. */
static const struct placement_candidate *choose_from(struct borrower *borrower,
						     struct lender_list *list, uint64_t name)
{
	if (list->count <= FEW_PEERS)
		return list->count == 1 ? list->at : placement_choose(list->at, list->count, name);
	pthread_mutex_unlock(&borrower->lock);
	const struct placement_candidate *chosen = placement_choose(list->at, list->count, name);
	pthread_mutex_lock(&borrower->lock);
	return chosen;
}

/* In a large cluster a list serves for a while, unless it picks a lender that has since changed. */
static struct peer *choose_lender(struct borrower *borrower, struct lender_list *list,
				  const struct put *run, uint64_t now)
{
	unsigned class = 0;
	if (borrower->classes.generation) {
		struct catalog *catalog = catalog_lock(borrower, run->name);
		class = class_of_page(borrower, run->name);
		catalog_unlock(catalog);
	}
	const struct placement_candidate *chosen = NULL;
	if (now < list->good_until && is_list_for(list, run->how, class))
		chosen = choose_from(borrower, list, run->name);
	struct peer *peer = chosen ? &borrower->peers.at[chosen->peer] : NULL;
	if (peer && peer_takes(borrower, peer, run->how) && (peer->room || !chosen->room))
		return peer;

	list_lenders(borrower, list, run->how, class);
	list->good_until = borrower->peers.others > FEW_PEERS ? now + LIST_LASTS : 0;
	chosen = choose_from(borrower, list, run->name);
	return chosen ? &borrower->peers.at[chosen->peer] : NULL;
}

/* It may let go of the lock. */
static void route(struct borrower *borrower, struct sender *sender, uint64_t now)
{
	struct put_queue *queue = queue_of(borrower);
	uint64_t due = queue->route_at;
	for (unsigned routed = 0; routed < ROUTED_AT_ONCE && queue->unrouted_count;) {
		struct put *run = list_first(&queue->unrouted, struct put, link);
		list_remove(&run->link);
		queue->unrouted_count -= run->run_pages;
		routed += run->run_pages;
		struct peer *peer = choose_lender(borrower, &sender->lenders, run, now);
		if (!peer) {
			struct put *puts[BATCH_PAGES];
			puts_drop(borrower, puts, list_puts(run, puts));
			continue;
		}
		peer->room = less(peer->room, run->run_pages);
		list_append(&peer->outbox, &run->link);
		peer->outbox_count += run->run_pages;
		peer->exchange_at =
			min_u64(peer->exchange_at, peer->outbox_count >= BATCH_PAGES ? now : due);
	}
}

/* Moves whole runs, of `most` pages at most, and returns how many pages. */
static unsigned take_outbox(struct peer *peer, struct list *to, unsigned most)
{
	unsigned taken = 0;
	while (peer->outbox_count) {
		struct put *run = list_first(&peer->outbox, struct put, link);
		if (taken + run->run_pages > most)
			break;
		list_remove(&run->link);
		list_append(to, &run->link);
		peer->outbox_count -= run->run_pages;
		taken += run->run_pages;
	}
	return taken;
}

/* A second exchange with one peer is only for a full batch, so a stalled one ties up one sender. */
static struct peer *choose_peer(struct borrower *borrower, uint64_t now, uint64_t *due)
{
	struct put_queue *queue = queue_of(borrower);
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		struct peer *peer = &borrower->peers.at[queue->next_peer++ % borrower->peers.count];
		if (peer->outbox_count &&
		    (!peer_answers(peer) ||
		     (peer->health.slow && now >= borrower->peers.warming_until))) {
			queue->unrouted_count +=
				take_outbox(peer, &queue->unrouted, peer->outbox_count);
			queue->route_at = now;
		}
		if (!peer_answers(peer) || (peer->exchanges && peer->outbox_count < BATCH_PAGES))
			continue;
		uint64_t at = min_u64(peer->exchange_at, peer->tell_at);
		if (at <= now)
			return peer;
		*due = min_u64(*due, at);
	}
	if (queue->unrouted_count)
		*due = min_u64(*due, queue->unrouted_count < BATCH_PAGES ? queue->route_at : now);
	return NULL;
}

/* One sender keeps the time, and the others sleep until they are woken. */
static uint64_t rest(struct borrower *borrower, struct sender *sender, uint64_t due, uint64_t now)
{
	for (unsigned i = 0; i < borrower_senders(borrower) && due > now; i++) {
		uint64_t other = queue_of(borrower)->senders[i].sleeps_until;
		if (other > now && other <= due)
			return NEVER;
	}
	sender->sleeps_until = due;
	return due;
}

/* ---- The request ---- */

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

static void begin(struct exchange *exchange, uint64_t now)
{
	struct borrower *borrower = exchange->borrower;
	struct peer *peer = exchange->peer;
	exchange->head = (struct exchange_request){
		/* Each lender would have had about its share of what the filter kept back. */
		.passed = (borrower->peers.filtered - peer->filtered_told) /
			  (borrower->peers.others ?: 1),
		.volume = borrower->volume_id,
		.wants_room = wants_room(borrower, peer, now),
	};
	peer->filtered_told = borrower->peers.filtered;
	list_init(&exchange->runs);
	unsigned taken = take_outbox(peer, &exchange->runs, BATCH_PAGES);
	exchange->session = peer->link.session;
	exchange->peer_knows_classes = peer_knows_classes(peer);
	peer->exchanges++;

	bool full = peer->outbox_count >= BATCH_PAGES;
	peer->exchange_at = now + (full ? 0 : peer->outbox_count ? PUTS_LINGER : NEWS_EVERY);
	/* This sender may have been the one that kept the time, and its lender may stall. */
	if (queue_of(borrower)->spare_count + taken < queue_of(borrower)->count)
		borrower_wake(borrower, DUTY_SEND);
}

static void vet(void *context, struct put *put, struct cached_file *file, struct entry *entry)
{
	const struct exchange *exchange = context;
	put->flags = (put->how.stream ? REF_STREAM : 0) | (put->how.warm ? REF_WARM : 0);
	put->withheld = !entry || !put->sealed ||
			!class_send(exchange->borrower, file->class, exchange->peer_knows_classes,
				    put->how.moving, &put->flags, &put->grows);
}

static int parse_reply(struct exchange *exchange, size_t size)
{
	struct exchange_reply *reply = &exchange->reply;
	if (size < sizeof(*reply))
		return -EBADMSG;
	memcpy(reply, exchange->sender->reply, sizeof(*reply));
	size_t refs = (size_t)reply->put_count + reply->notice_count;
	if (!reply->tenancy || reply->put_count != exchange->head.put_count ||
	    size != sizeof(*reply) + refs * sizeof(struct page_ref) +
			    reply->window_count * sizeof(struct chunk_window))
		return -EBADMSG;
	return 0;
}

/* Without the lock. */
static int call_lender(struct exchange *exchange, uint64_t timeout)
{
	struct sender *sender = exchange->sender;
	struct exchange_request *head = &exchange->head;
	struct page_ref *refs = (struct page_ref *)(sender->request + sizeof(*head));
	peer_take_news(exchange->peer, head, refs);
	refs += head->hit_count + head->free_count;

	puts_visit(exchange->borrower, exchange->puts, exchange->count, vet, exchange);
	struct page_seal seals[BATCH_PAGES];
	for (unsigned i = 0; i < exchange->count; i++) {
		const struct put *put = exchange->puts[i];
		if (put->withheld)
			continue;
		seals[head->put_count++] = put->seal;
		*refs++ = (struct page_ref){ put->name, NO_SLOT, put->flags };
	}
	memcpy(sender->request, head, sizeof(*head));

	struct rpc_call call = {
		.peer = exchange->peer->id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_EXCHANGE,
		.request = { .head = sender->request,
			     .head_bytes = (size_t)((uint8_t *)refs - sender->request) },
		.reply = { .head = sender->reply, .head_bytes = sizeof(sender->reply) },
	};
	struct iovec parts[1 + BATCH_PAGES];
	rpc_add_part(&call.request, parts, seals, run_bytes(head->put_count, 0));
	for (unsigned i = 0; i < exchange->count; i++)
		if (!exchange->puts[i]->withheld)
			rpc_add_part(&call.request, parts, exchange->puts[i]->page, PAGE_BYTES);
	return peer_call(exchange->borrower, &call, timeout)
		       ?: parse_reply(exchange, call.reply.head_bytes);
}

/* ---- The reply ---- */

/* Those of the puts, then the notices; the windows follow. */
static const struct page_ref *refs_of(const struct exchange *exchange)
{
	return (const struct page_ref *)(exchange->sender->reply + sizeof(exchange->reply));
}

static void hear_lender(struct exchange *exchange)
{
	struct borrower *borrower = exchange->borrower;
	struct peer *peer = exchange->peer;
	const struct exchange_reply *reply = &exchange->reply;
	peer_set_tenancy(borrower, peer, reply->tenancy);
	exchange->tenancy = peer->tenancy;
	borrower->claims.tenancies[exchange->tenancy].pins++;
	if (!peer->capacity && reply->capacity)
		borrower_wake(borrower, DUTY_CAPTURE);
	peer->capacity = min_u64(reply->capacity, NO_SLOT);
	peer->volume_pages = reply->volume_pages;
	peer->room = less(min_u64(reply->room, NO_SLOT), peer->outbox_count);
	peer_learn_windows(peer, reply->chunk_slots,
			   refs_of(exchange) + reply->put_count + reply->notice_count,
			   reply->window_count);
}

/* Without the lock. */
static void take_loss(struct borrower *borrower, const struct peer *peer,
		      const struct page_ref *ref)
{
	struct catalog *catalog = catalog_lock(borrower, ref->name);
	struct entry *entry = claim_find(borrower, peer, ref);
	if (entry) {
		claim_end(borrower, entry, ref->name);
		catalog_prune(catalog, ref->name, 1);
	}
	catalog_unlock(catalog);
}

/* Without the lock. */
static void take_warning(struct borrower *borrower, struct peer *peer, const struct page_ref *ref)
{
	pthread_mutex_lock(&borrower->lock);
	struct catalog *catalog = catalog_lock(borrower, ref->name);
	const struct entry *entry = claim_find(borrower, peer, ref);
	if (!entry) /* a page whose acknowledgement was lost would otherwise hold up a drain */
		peer_free(borrower, peer, ref->name, ref->slot);
	else if (ref->flags & REF_PACKING)
		move_packed_page(borrower, entry, ref->name);
	else if (peer->leaving.length < LEAVING_MAX && queue_push(&peer->leaving, ref))
		borrower_wake(borrower, DUTY_MAINTAIN);
	catalog_unlock(catalog);
	pthread_mutex_unlock(&borrower->lock);
}

static void claim_slot(void *context, struct put *put, struct cached_file *file,
		       struct entry *entry)
{
	const struct exchange *exchange = context;
	struct borrower *borrower = exchange->borrower;
	put->arrived = entry;
	if (entry)
		entry->sending = false;
	if (put->slot != NO_SLOT) {
		if (entry && (put->how.moving || !claim_peer(borrower, entry)))
			claim_release(borrower, entry, put->name, true);
		if (!entry || entry->tenancy || !exchange->tenancy ||
		    !claim_make(borrower, file, entry, exchange->tenancy, put->slot))
			peer_free(borrower, exchange->peer, put->name, put->slot);
	}
	if (put->grows)
		put->grows->growing--;
}

/* Without the lock. */
static void settle_pages(struct exchange *exchange)
{
	struct borrower *borrower = exchange->borrower;
	const struct exchange_reply *reply = &exchange->reply;
	const struct page_ref *refs = refs_of(exchange), *notices = refs + reply->put_count;
	/* First, so that a class at its maximum has room for the pages that displaced these. */
	for (const struct page_ref *ref = notices; ref < notices + reply->notice_count; ref++) {
		if (ref->flags & REF_LEAVING)
			take_warning(borrower, exchange->peer, ref);
		else
			take_loss(borrower, exchange->peer, ref);
	}
	unsigned declined = 0;
	for (unsigned i = 0; i < exchange->count; i++) {
		if (exchange->puts[i]->withheld)
			continue;
		declined += refs->slot == NO_SLOT;
		exchange->puts[i]->slot = refs++->slot;
	}
	borrower_tally(borrower, COUNTER_puts_declined, declined);
	puts_visit(borrower, exchange->puts, exchange->count, claim_slot, exchange);
	borrower_tally(borrower, COUNTER_puts_sent, reply->put_count);
}

/* Without the lock. */
static void conclude(struct exchange *exchange, int err, uint64_t now)
{
	struct borrower *borrower = exchange->borrower;
	struct peer *peer = exchange->peer;
	pthread_mutex_lock(&borrower->lock);
	/* An answer from before a reconnection may name a tenancy that has ended since. */
	bool same_session = exchange->session == peer->link.session;
	if (err || !same_session) {
		peer->exchanges--;
		puts_drop(borrower, exchange->puts, exchange->count);
		if (same_session)
			peer_failed(borrower, peer, now);
		peer->exchange_at = min_u64(peer->exchange_at, now + RESEND_AFTER);
		pthread_mutex_unlock(&borrower->lock);
		return;
	}
	hear_lender(exchange);
	pthread_mutex_unlock(&borrower->lock);

	settle_pages(exchange);

	pthread_mutex_lock(&borrower->lock);
	peer->exchanges--;
	borrower->claims.tenancies[exchange->tenancy].pins--;
	puts_end(borrower, exchange->puts, exchange->count);
	if (exchange->count)
		queue_of(borrower)->pace.progress_at = now;
	if (exchange->reply.more_notices && exchange->reply.notice_count)
		peer->exchange_at = now;
	pthread_mutex_unlock(&borrower->lock);
}

uint64_t exchange_send(struct borrower *borrower, unsigned sender,
		       int (*before)(struct borrower *, struct peer *, uint64_t timeout))
{
	struct put_queue *queue = queue_of(borrower);
	struct exchange exchange = { borrower, .sender = &queue->senders[sender] };
	uint64_t now = borrower_now(borrower), due = NEVER;
	pthread_mutex_lock(&borrower->lock);
	exchange.sender->sleeps_until = 0;
	if (queue->unrouted_count >= BATCH_PAGES || now >= queue->route_at)
		route(borrower, exchange.sender, now);
	exchange.peer = choose_peer(borrower, now, &due);
	if (exchange.peer)
		begin(&exchange, now);
	else
		due = rest(borrower, exchange.sender, due, now);
	uint64_t timeout = max_u64(TIMEOUT_FACTOR * backing_speed_timeout(&borrower->peers.store),
				   peers_timeout(borrower));
	pthread_mutex_unlock(&borrower->lock);
	if (!exchange.peer)
		return due;

	list_for_each (at, &exchange.runs)
		exchange.count += list_puts(container_of(at, struct put, link),
					    exchange.puts + exchange.count);
	timeout = min_u64(timeout, 2 * SECOND);
	int err = before(borrower, exchange.peer, timeout) ?: call_lender(&exchange, timeout);
	now = borrower_now(borrower);
	conclude(&exchange, err, now);
	return now;
}

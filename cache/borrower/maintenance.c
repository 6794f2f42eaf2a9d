#include "cache/borrower/volume/volume.h"

#include "base/clock.h"
#include "base/log.h"

#define RETRY_AFTER (2 * MILLISECOND)
#define REFRESH_LATENCY_AFTER (10 * SECOND)
#define MOVE_PATIENCE (400 * MILLISECOND) /* a move may queue behind batches of puts */
#define PROMPT (200 * MICROSECOND)
#define HICCUP_MAX (20 * MILLISECOND)
#define OPEN_EVERY (100 * MILLISECOND)
enum {
	SECOND_OPINIONS = 4,
	TIDIED_AT_ONCE = 32,
	ROTATED_AT_ONCE = 4096,
	DEAD_RECORDS_ALLOWED = 4096,
	RESERVED_FOR_FILLS = PUT_BUFFERS / 2,
	ROOM_WANTED = 16 * 1024, /* pages */
};

/* Probes and moves let go of the lock while they wait. */
static int call_unlocked(struct borrower *borrower, struct rpc_call *call)
{
	uint64_t patience = homes_patience(borrower);
	if (call->lane == RPC_LANE_BACKGROUND)
		patience = max_u64(patience, MOVE_PATIENCE);
	pthread_mutex_unlock(&borrower->lock);
	int err = peer_call(borrower, call, patience);
	pthread_mutex_lock(&borrower->lock);
	return err;
}

static uint64_t probe_due(const struct peer *peer)
{
	const struct health *health = &peer->health;
	if (peer->link.state != LINK_UP)
		return NEVER;
	if (health->slow)
		return health->probe_at;
	return health->speed.small.mean ? health->speed.small.sampled_at + REFRESH_LATENCY_AFTER
					: 0;
}

static int time_probe(struct borrower *borrower, const struct peer *peer, uint64_t *took)
{
	struct rpc_call call = {
		.peer = peer->index,
		.lane = RPC_LANE_READS,
		.type = MESSAGE_PROBE,
		.reply = { .bulk = borrower->moved_records, .bulk_bytes = sizeof(struct record) },
	};
	uint64_t began = borrower->options.now();
	int err = call_unlocked(borrower, &call);
	*took = borrower->options.now() - began;
	return err;
}

/* The first call wakes the lender, so that the second finds it as a run of gets would. */
static void probe(struct borrower *borrower, struct peer *peer)
{
	uint64_t took;
	int err = time_probe(borrower, peer, &took) ?: time_probe(borrower, peer, &took);
	/* This figure sets the peer's share of new pages for seconds, so one hiccup must not. */
	for (unsigned i = 0; i < SECOND_OPINIONS && !err && !peer->health.slow && took > PROMPT &&
			     took < HICCUP_MAX;
	     i++) {
		uint64_t again;
		err = time_probe(borrower, peer, &again);
		took = min_u64(took, again);
	}
	uint64_t now = borrower->options.now();
	if (err) {
		health_failed(&peer->health, now);
		peer_failed(borrower, peer, now);
		return;
	}

	bool was_slow = peer->health.slow, was_silent = peer->health.silent;
	health_probed(&peer->health, &borrower->backing_speed, took, now);
	if (was_silent)
		event_signal(&borrower->wakeups[DUTY_SEND]);
	if (was_slow && !peer->health.slow)
		event_signal(&borrower->wakeups[DUTY_CAPTURE]);
}

/* Waiting for one peer at a time keeps links followed and the catalog tidy meanwhile. */
static void probe_the_most_overdue(struct borrower *borrower, uint64_t now)
{
	unsigned chosen = 0;
	uint64_t earliest = NEVER;
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		if (probe_due(&borrower->peers[i]) < earliest) {
			earliest = probe_due(&borrower->peers[i]);
			chosen = i;
		}
	}
	if (earliest <= now)
		probe(borrower, &borrower->peers[chosen]);
}

/* A hiccup is over before anyone could act on a log line, so only a lasting change is reported. */
static void report_health(const struct borrower *borrower, struct peer *peer)
{
	const struct health *health = &peer->health;
	if (peer_is_own(borrower, peer) || !peer->name[0])
		return;
	const char *name = peer->name;
	if (health->slow && !peer->reported_slow && health->probe_interval >= 100 * MILLISECOND) {
		peer->reported_slow = true;
		log_warning("peer %s %s: reading from the backing directory until it recovers",
			    name,
			    health->silent ? "does not answer in time"
					   : "is slower than the backing directory");
	} else if (!health->slow && peer->reported_slow) {
		peer->reported_slow = false;
		if (peer->link.state == LINK_UP)
			log_info("peer %s has recovered", name);
	}
}

static unsigned list_leaving(struct borrower *borrower, struct peer *peer, struct page_ref *refs,
			     uint64_t *hashes)
{
	unsigned count = 0;
	size_t taken = queue_take(&peer->leaving, refs, BATCH_PAGES);
	for (size_t i = 0; i < taken; i++) {
		const struct entry *entry = claim_find(borrower, peer, &refs[i]);
		if (entry && entry->known && !entry->sending) {
			hashes[count] = entry->hash;
			refs[count++] = (struct page_ref){ refs[i].name, refs[i].slot, REF_MOVING };
		}
	}
	return count;
}

/* Returns a bit for each page that is now in moved_pages. */
static uint64_t open_moved(struct borrower *borrower, const struct page_ref *refs,
			   const uint64_t *hashes, uint64_t found)
{
	uint64_t good = 0;
	const struct record *record = borrower->moved_records;
	pthread_mutex_unlock(&borrower->lock);
	for (unsigned i = 0; i < BATCH_PAGES; i++)
		if (found >> i & 1 && seal_open(borrower->seal, refs[i].name, hashes[i], record++,
						borrower->moved_pages[i]))
			good |= 1ULL << i;
	pthread_mutex_lock(&borrower->lock);
	return good;
}

static void move_batch(struct borrower *borrower, struct peer *peer, struct put_terms terms)
{
	struct page_ref refs[BATCH_PAGES] = { 0 };
	uint64_t hashes[BATCH_PAGES] = { 0 };
	unsigned count = list_leaving(borrower, peer, refs, hashes);
	struct get_reply reply;
	struct rpc_call call = {
		.peer = peer->index,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_GET,
		.request = { .head = refs, .head_bytes = count * sizeof(*refs) },
		.reply = { &reply, borrower->moved_records, sizeof(reply),
			   sizeof(borrower->moved_records) },
	};
	if (!count)
		return;
	if (call_unlocked(borrower, &call) || !get_reply_is_sound(&call, &reply, count)) {
		peer_failed(borrower, peer, borrower->options.now());
		return;
	}

	uint64_t good = open_moved(borrower, refs, hashes, reply.found);
	for (unsigned i = 0; i < count; i++) {
		struct entry *entry = good >> i & 1 ? claim_find(borrower, peer, &refs[i]) : NULL;
		if (entry && entry->known && entry->hash == hashes[i] && !entry->sending &&
		    put_submit(borrower, entry, refs[i].name, borrower->moved_pages[i], terms))
			counter_add(borrower->options.counters, COUNTER_puts_moved, 1);
	}
}

static bool any_job_is_apart(const struct borrower *borrower)
{
	for (unsigned i = 0; i < borrower->job_count; i++)
		if (borrower->jobs[i]->job.apart)
			return true;
	return false;
}

/* Pages that a shrinking lender is about to drop go to one with room, if there is one. */
static uint64_t move_pages(struct borrower *borrower, struct peer *peer, uint64_t now)
{
	struct put_terms terms = { .moving = true,
				   .may_stay = !peer_is_own(borrower, peer) &&
					       any_job_is_apart(borrower) };
	if (peer->link.state != LINK_UP || !any_peer_takes(borrower, terms))
		queue_clear(&peer->leaving);
	if (!peer->leaving.length || peer->health.silent)
		return NEVER;
	if (borrower->spare_count < RESERVED_FOR_FILLS)
		return now + RETRY_AFTER;
	move_batch(borrower, peer, terms);
	return now;
}

/* In a large cluster links start idle, and are opened one by one while room is short. */
static uint64_t open_a_link(struct borrower *borrower, uint64_t now)
{
	unsigned count = borrower->lender_count, idle = 0;
	uint64_t room = 0;
	for (unsigned i = 0; i < count; i++) {
		const struct peer *peer = &borrower->peers[i];
		idle += peer->link.state == LINK_IDLE;
		room += peer_takes(borrower, peer, (struct put_terms){ 0 }) ? peer->room : 0;
	}
	bool in_use = borrower->catalog.entries || now < borrower->warming_until;
	if (!idle || room >= ROOM_WANTED || !in_use)
		return NEVER;
	if (now < borrower->opened_at + OPEN_EVERY)
		return borrower->opened_at + OPEN_EVERY;

	unsigned at = (unsigned)(random_next(&borrower->random) % count);
	while (borrower->peers[at].link.state != LINK_IDLE)
		at = (at + 1) % count;
	borrower->options.rpc.ops->open(borrower->options.rpc.self, at);
	borrower->opened_at = now;
	return now + OPEN_EVERY;
}

static void release_if_stale(void *borrower, struct entry *entry, uint64_t name)
{
	if (!claim_peer(borrower, entry))
		claim_release(borrower, entry, name, false);
}

/* Frees the slots that could not be freed at once, and keeps room in the catalog for new data. */
static uint64_t tidy_catalog(struct borrower *borrower, uint64_t now)
{
	struct catalog *catalog = &borrower->catalog;
	borrower->frees_full = false;
	for (unsigned i = 0; i < TIDIED_AT_ONCE && !borrower->frees_full; i++) {
		if (borrower->stale_claims)
			catalog_visit_some(catalog, release_if_stale, borrower);
		else if (catalog->bytes > catalog->byte_limit - catalog->byte_limit / 16)
			catalog_visit_some(catalog, class_abandon, borrower);
		else
			return NEVER;
	}
	return borrower->frees_full ? now + RETRY_AFTER : now;
}

/* While a job is calm nothing leaves its order, so the records of deleted pages would pile up. */
static uint64_t tidy_orders(struct borrower *borrower, uint64_t now)
{
	uint64_t records = 0;
	for (unsigned i = 0; i < borrower->job_count; i++)
		if (!borrower->jobs[i]->capture.pressed)
			records += borrower->jobs[i]->capture.order.length;
	bool crowded = records > borrower->queued + borrower->queued / 2 + DEAD_RECORDS_ALLOWED;

	for (unsigned i = 0; i < borrower->job_count; i++) {
		struct job_state *job = borrower->jobs[i];
		if (job->untidied && !job->capture.pressed) {
			sweep_tidy(borrower, job, ROTATED_AT_ONCE);
			return now;
		}
	}
	for (unsigned i = 0; i < borrower->job_count; i++)
		borrower->jobs[i]->untidied = crowded ? borrower->jobs[i]->capture.order.length : 0;
	borrower->tidy_turn = borrower->tidy_turn % UINT32_MAX + 1;
	return crowded ? now : NEVER;
}

uint64_t borrower_maintain(struct borrower *borrower)
{
	pthread_mutex_lock(&borrower->lock);
	uint64_t now = borrower->options.now(), due = now + SECOND;
	for (unsigned i = 0; i < borrower->lender_count; i++)
		peer_follow_link(borrower, &borrower->peers[i], now);

	probe_the_most_overdue(borrower, now);
	homes_tend(borrower, now);
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		struct peer *peer = &borrower->peers[i];
		if (peer->leaving.length)
			due = min_u64(due, move_pages(borrower, peer, now));
		due = min_u64(due, probe_due(peer));
		report_health(borrower, peer);
	}
	due = min_u64(due, open_a_link(borrower, now));
	if (files_discard_some(borrower))
		due = min_u64(due, now + RETRY_AFTER);
	due = min_u64(due, tidy_catalog(borrower, now));
	due = min_u64(due, classes_tend(borrower, now));
	due = min_u64(due, tidy_orders(borrower, now));
	pthread_mutex_unlock(&borrower->lock);
	return due;
}

/* Times peers that reads do not, reports on their health, and opens links to more of them. */
#include "cache/borrower/core/state.h"

#include "base/log.h"

#define REFRESH_LATENCY_AFTER (10 * SECOND)
#define PROMPT (200 * MICROSECOND)
#define HICCUP_MAX (20 * MILLISECOND)
#define OPEN_EVERY (100 * MILLISECOND)
enum { SECOND_OPINIONS = 4, ROOM_WANTED = 16 * 1024 /* pages */ };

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

int peer_time_trip(struct borrower *borrower, unsigned peer_id, uint64_t timeout, uint64_t *took)
{
	uint8_t filler[PAGE_BYTES];
	struct rpc_call call = { .peer = peer_id,
				 .lane = RPC_LANE_READS,
				 .type = MESSAGE_PROBE,
				 .reply = { .bulk = filler, .bulk_bytes = sizeof(filler) } };
	uint64_t began = borrower_now(borrower);
	int err = peer_call(borrower, &call, timeout);
	*took = borrower_now(borrower) - began;
	return err;
}

/* Without the lock. The first trip wakes the lender, so that the second finds it as a run of gets
 * would. A healthy peer is timed again after a hiccup, which would cost it pages for seconds. */
static int time_peer(struct borrower *borrower, unsigned peer_id, bool slow, uint64_t timeout,
		     uint64_t *took)
{
	int err = peer_time_trip(borrower, peer_id, timeout, took)
			  ?: peer_time_trip(borrower, peer_id, timeout, took);
	for (unsigned i = 0;
	     i < SECOND_OPINIONS && !err && !slow && *took > PROMPT && *took < HICCUP_MAX; i++) {
		uint64_t again;
		err = peer_time_trip(borrower, peer_id, timeout, &again);
		*took = min_u64(*took, again);
	}
	return err;
}

static void score_probe(struct borrower *borrower, struct peer *peer, int err, uint64_t took)
{
	uint64_t now = borrower_now(borrower);
	if (err) {
		health_failed(&peer->health, now);
		peer_failed(borrower, peer, now);
		return;
	}
	bool was_slow = peer->health.slow, was_silent = peer->health.silent;
	health_probed(&peer->health, &borrower->peers.store, took, now);
	if (was_silent)
		borrower_wake(borrower, DUTY_SEND);
	if (was_slow && !peer->health.slow)
		borrower_wake(borrower, DUTY_CAPTURE);
}

/* Waiting for one peer at a time keeps links followed and the catalog tidy meanwhile. */
void peers_probe(struct borrower *borrower, uint64_t now)
{
	struct peer *chosen = NULL;
	pthread_mutex_lock(&borrower->lock);
	for_each_peer (peer, borrower) {
		peer_follow_link(borrower, peer, now);
		peer->deaf = !peer_answers(peer);
		if (probe_due(peer) <= now && (!chosen || probe_due(peer) < probe_due(chosen)))
			chosen = peer;
	}
	bool slow = chosen && chosen->health.slow;
	uint64_t timeout = peers_timeout(borrower), took;
	pthread_mutex_unlock(&borrower->lock);
	if (!chosen)
		return;

	int err = time_peer(borrower, chosen->id, slow, timeout, &took);
	pthread_mutex_lock(&borrower->lock);
	score_probe(borrower, chosen, err, took);
	pthread_mutex_unlock(&borrower->lock);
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

/* In a large cluster links start idle, and are opened one by one while room is short. */
static uint64_t open_a_link(struct borrower *borrower, uint64_t now)
{
	unsigned count = borrower->peers.count, idle = 0;
	uint64_t room = 0;
	for (unsigned i = 0; i < count; i++) {
		const struct peer *peer = &borrower->peers.at[i];
		idle += peer->link.state == LINK_IDLE;
		room += peer_takes(borrower, peer, (struct put_options){ 0 }) ? peer->room : 0;
	}
	bool in_use = shards_entries(&borrower->shards) || now < borrower->peers.warming_until;
	if (!idle || room >= ROOM_WANTED || !in_use)
		return NEVER;
	if (now < borrower->peers.opened_at + OPEN_EVERY)
		return borrower->peers.opened_at + OPEN_EVERY;

	unsigned at = (unsigned)(random_next(&borrower->random) % count);
	while (borrower->peers.at[at].link.state != LINK_IDLE)
		at = (at + 1) % count;
	borrower->options.rpc.ops->open(borrower->options.rpc.self, at);
	borrower->peers.opened_at = now;
	return now + OPEN_EVERY;
}

uint64_t peers_maintain(struct borrower *borrower, uint64_t now)
{
	uint64_t due = open_a_link(borrower, now);
	for_each_peer (peer, borrower) {
		due = min_u64(due, probe_due(peer));
		report_health(borrower, peer);
	}
	return due;
}

#include "cache/borrower/volume/volume.h"

#include "base/clock.h"

#define LINK_POLL (500 * MICROSECOND)
#define CROWD_LASTS SECOND
/* Longer than a job pauses between epochs, after which its nodes all start at once. */
#define CROWD_EXPECTED (30 * SECOND)
#define CROWD_PATIENCE_MOST SECOND
/* The link to a frozen daemon stays up, since its kernel still answers. */
#define SILENCE_TOLERATED SECOND
#define ASKED_EVERY (500 * MILLISECOND)
enum { ASKED_AT_ONCE = 16, HOMES_SAMPLED = 32, CROWD_PATIENCE = 4 };

bool home_is_met(const struct borrower *borrower, unsigned place)
{
	const struct home *home = &borrower->volume->homes[place];
	const struct rpc_link *link = &borrower->peers[place].link;
	return link->state == LINK_UP && home->weighed && home->session == link->session;
}

/* Whether a link that is not up is worth waiting for: it has yet to be tried. */
static bool is_expected(const struct borrower *borrower, unsigned place, uint64_t now)
{
	const struct volume *volume = borrower->volume;
	const struct rpc_link *link = &borrower->peers[place].link;
	uint64_t opened_at = volume->homes[place].opened_at;
	if (!borrower->peers[place].followed)
		return false;
	if (link->state == LINK_IDLE)
		return !opened_at || now < opened_at + HOME_WAIT;
	return link->state == LINK_DOWN && !link->session && !opened_at &&
	       now < volume->started_at + HOME_WAIT;
}

/* Brings the ring up to date with what is known of the place. */
static void weigh(struct borrower *borrower, unsigned place, uint64_t now)
{
	struct volume *volume = borrower->volume;
	struct home *home = &volume->homes[place];
	const struct peer *peer = &borrower->peers[place];
	bool up = peer->link.state == LINK_UP;
	if (up)
		home->opened_at = 0;
	home->silent_since = peer->health.silent ? home->silent_since ?: now : 0;
	bool frozen = home->silent_since && now >= home->silent_since + SILENCE_TOLERATED;

	uint64_t weight = home->weighed ? home->weight : RENDEZVOUS_UNKNOWN;
	if (!home->id || home->draining || frozen || !(up || is_expected(borrower, place, now)))
		weight = 0;
	if (place < volume->ring.count) {
		uint64_t before = volume->ring.members[place].weight;
		if (weight != before && before != RENDEZVOUS_UNKNOWN)
			migration_expect(&volume->migration);
		rendezvous_set(&volume->ring, place, home->id, weight);
	}
	volume->has_strangers |=
		home->id && up && !peer->health.silent && !home_is_met(borrower, place);
}

static void follow(struct borrower *borrower, unsigned place, uint64_t now)
{
	struct peer *peer = &borrower->peers[place];
	if (peer->followed)
		peer_follow_link(borrower, peer, now);
	weigh(borrower, place, now);
}

void home_heard(struct borrower *borrower, unsigned place, uint64_t session,
		const struct home_status *status)
{
	struct volume *volume = borrower->volume;
	struct home *home = &volume->homes[place];
	if (session != borrower->peers[place].link.session)
		return;
	home->weighed = true;
	home->session = session;
	home->weight = min_u64(status->weight, NO_SLOT);
	home->draining = status->flags & HOME_DRAINING;
	home->is_short = status->flags & HOME_SHORT;
	rendezvous_hear_of(&volume->ring, min_u64(status->heaviest, NO_SLOT));
	uint64_t now = borrower->options.now();
	if (status->readers > 1) {
		volume->crowd =
			max_u64(status->readers, now < volume->crowded_until ? volume->crowd : 0);
		volume->crowded_until = now + CROWD_LASTS;
	}
	weigh(borrower, place, now);
}

void homes_answered(struct volume *volume, uint64_t ns, uint64_t now)
{
	if (ns >= volume->slowest.ns || now >= volume->slowest.at + CROWD_EXPECTED) {
		volume->slowest.ns = ns;
		volume->slowest.at = now;
	}
}

/* Where every node is short of processors, all answers are late, and the store's would be too. */
uint64_t homes_patience(const struct borrower *borrower)
{
	const struct volume *volume = borrower->volume;
	uint64_t patience = backing_speed_timeout(&borrower->backing_speed);
	if (!volume || !volume->crowded_until ||
	    borrower->options.now() >= volume->crowded_until + CROWD_EXPECTED)
		return patience;
	uint64_t usual =
		max_u64(volume->slowest.ns, backing_speed_latency(&borrower->backing_speed));
	return clamp_u64(CROWD_PATIENCE * usual, max_u64(patience, HOME_WAIT), CROWD_PATIENCE_MOST);
}

void home_failed(struct borrower *borrower, unsigned place, uint64_t session)
{
	uint64_t now = borrower->options.now();
	struct peer *peer = &borrower->peers[place];
	if (session == peer->link.session)
		peer_failed(borrower, peer, now);
	follow(borrower, place, now);
}

bool home_call(struct borrower *borrower, struct rpc_call *call, uint64_t patience)
{
	const struct peer *peer = &borrower->peers[call->peer];
	uint64_t session = peer->link.session;
	if (!peer_answers(peer))
		return false;
	pthread_mutex_unlock(&borrower->lock);
	int err = peer_call(borrower, call, patience);
	pthread_mutex_lock(&borrower->lock);
	if (err)
		home_failed(borrower, call->peer, session);
	return !err;
}

bool home_greet(struct borrower *borrower, unsigned place, struct status_reply *reply)
{
	const struct volume *volume = borrower->volume;
	struct status_request greeting = { .heaviest = volume->ring.heaviest,
					   .wants_room = borrower->options.now() <
							 volume->wants_room_until };
	struct rpc_call call = {
		.peer = place,
		.lane = RPC_LANE_READS,
		.type = MESSAGE_STATUS,
		.request = { .head = &greeting, .head_bytes = sizeof(greeting) },
		.reply = { .head = reply, .head_bytes = sizeof(*reply) },
	};
	uint64_t session = borrower->peers[place].link.session;
	uint64_t patience = max_u64(homes_patience(borrower), HOME_WAIT);
	pthread_mutex_unlock(&borrower->lock);
	int err = peer_call(borrower, &call, patience);
	pthread_mutex_lock(&borrower->lock);

	if (err || call.reply.head_bytes != sizeof(*reply)) {
		home_failed(borrower, place, session);
		return false;
	}
	home_heard(borrower, place, session, &reply->status);
	return true;
}

/* Does the next thing that stands between the place and its use; false if there is none. */
static bool approach(struct borrower *borrower, unsigned place, uint64_t now)
{
	struct home *home = &borrower->volume->homes[place];
	const struct peer *peer = &borrower->peers[place];
	if (peer->link.state == LINK_UP) {
		struct status_reply reply;
		if (home_is_met(borrower, place) || peer->health.silent)
			return false;
		home_greet(borrower, place, &reply);
		return true;
	}
	if (!is_expected(borrower, place, now))
		return false;
	if (peer->link.state == LINK_IDLE && !home->opened_at) {
		home->opened_at = now | 1;
		borrower->options.rpc.ops->open(borrower->options.rpc.self, place);
	}
	volume_pause(borrower, LINK_POLL);
	return true;
}

/* Any of them might be the heaviest. Idle links are left alone, so a large cluster relies on the
 * heaviest weight being passed on. */
static void meet_strangers(struct borrower *borrower, uint64_t deadline)
{
	struct volume *volume = borrower->volume;
	for (unsigned place = 0; place < volume->ring.count; place++) {
		for (bool busy = volume->homes[place].id; busy;) {
			uint64_t now = borrower->options.now();
			if (now >= deadline)
				return;
			follow(borrower, place, now);
			busy = borrower->peers[place].link.state != LINK_IDLE &&
			       approach(borrower, place, now);
		}
	}
	volume->has_strangers = false;
}

struct ranking *homes_rank(struct borrower *borrower, uint64_t extent, unsigned ranks,
			   uint64_t deadline)
{
	struct volume *volume = borrower->volume;
	if (volume->has_strangers)
		meet_strangers(borrower, deadline);
	for (;;) {
		struct ranking *ranking = rendezvous_rank(&volume->ring, extent);
		unsigned rank = 0, count = (unsigned)min_u64(ranks, ranking->count);
		while (rank < count && home_is_met(borrower, ranking->places[rank]))
			rank++;
		if (rank == count)
			return count ? ranking : NULL;

		uint64_t now = borrower->options.now(), turn = volume->ring.turn;
		if (now >= deadline)
			return NULL;
		bool changed = false;
		for (; rank < count && !changed; rank++) {
			unsigned place = ranking->places[rank];
			follow(borrower, place, now);
			changed = turn != volume->ring.turn || approach(borrower, place, now);
		}
		if (!changed)
			return ranking;
	}
}

/* Little or nothing else is sent to a home that is draining or short, so nothing else would show
 * that it is back. */
static void ask_after_homes(struct borrower *borrower, uint64_t now)
{
	struct volume *volume = borrower->volume;
	if (now < volume->asked_at + ASKED_EVERY)
		return;
	for (unsigned i = 0, asked = 0; i < volume->ring.count && asked < ASKED_AT_ONCE; i++) {
		unsigned place = volume->next_asked++ % volume->ring.count;
		const struct home *home = &volume->homes[place];
		struct status_reply reply;
		if (!(home->draining || home->is_short) || !peer_answers(&borrower->peers[place]))
			continue;
		volume->asked_at = now;
		asked++;
		if (!home_greet(borrower, place, &reply))
			return;
	}
}

static void follow_names(struct borrower *borrower)
{
	struct volume *volume = borrower->volume;
	for (unsigned place = 0; place < borrower->lender_count; place++) {
		const char *name = borrower->peers[place].name;
		uint64_t id = *name ? rendezvous_id(name) : 0;
		if (id != volume->homes[place].id)
			volume->homes[place] = (struct home){ .id = id };
	}
	if (!rendezvous_grow(&volume->ring, borrower->lender_count)) /* or else next time */
		volume->roster_turn = borrower->roster_turn;
}

void homes_follow(struct borrower *borrower)
{
	struct volume *volume = borrower->volume;
	if (!volume || !volume->used)
		return;
	if (!volume->ring.count || volume->roster_turn != borrower->roster_turn)
		follow_names(borrower);
	uint64_t now = borrower->options.now();
	for (unsigned place = 0; place < volume->ring.count; place++)
		follow(borrower, place, now);
}

void homes_sample(struct borrower *borrower, uint64_t deadline)
{
	borrower->volume->used = true;
	homes_follow(borrower);
	for (uint64_t extent = 1; extent <= HOMES_SAMPLED / RENDEZVOUS_RANKS; extent++)
		homes_rank(borrower, extent, RENDEZVOUS_RANKS, deadline);
}

void homes_tend(struct borrower *borrower, uint64_t now)
{
	if (!borrower->volume || !borrower->volume->used)
		return;
	homes_follow(borrower);
	borrower->volume->recent_span = volume_pooled_pages(borrower) / 2;
	ask_after_homes(borrower, now);
}

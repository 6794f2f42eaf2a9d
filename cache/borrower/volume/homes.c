/* Finds an extent's homes. A peer is opened and asked for its weight only when it may be one. */
#include "cache/borrower/volume/volume.h"

#include <math.h>

#include "cache/policy/volume_readers.h"

/* The link to a frozen daemon stays up, since its kernel still answers. */
#define SILENCE_TOLERATED SECOND
#define ASKED_EVERY (500 * MILLISECOND)
enum { ASKED_AT_ONCE = 16, HOMES_SAMPLED = 32 };

bool home_is_met(const struct borrower *borrower, unsigned peer_id)
{
	const struct home *home = &borrower->volume->homes[peer_id];
	const struct rpc_link *link = &borrower->peers.at[peer_id].link;
	return link->state == LINK_UP && home->weighed && home->session == link->session;
}

/* Until when a link that is not up is worth waiting for, since it has yet to be tried; or 0. */
static uint64_t expected_until(const struct borrower *borrower, unsigned peer_id, uint64_t now)
{
	const struct volume *volume = borrower->volume;
	const struct peer *peer = &borrower->peers.at[peer_id];
	uint64_t opened_at = volume->homes[peer_id].opened_at, until = 0;
	if (peer->link.state == LINK_IDLE)
		until = (opened_at ?: now) + LINK_WAIT;
	else if (peer->link.state == LINK_DOWN && !peer->link.session && !opened_at)
		until = volume->started_at + LINK_WAIT;
	return peer->followed && now < until ? until : 0;
}

/* Brings the hashing up to date with what is known of the peer. */
static void weigh(struct borrower *borrower, unsigned peer_id, uint64_t now)
{
	struct volume *volume = borrower->volume;
	struct home *home = &volume->homes[peer_id];
	const struct peer *peer = &borrower->peers.at[peer_id];
	bool up = peer->link.state == LINK_UP;
	if (up)
		home->opened_at = 0;
	home->silent_since = peer->health.silent ? home->silent_since ?: now : 0;
	bool frozen = home->silent_since && now >= home->silent_since + SILENCE_TOLERATED;

	uint64_t weight = home->weighed ? home->weight : RENDEZVOUS_UNKNOWN;
	if (!home->id || home->draining || frozen ||
	    !(up || expected_until(borrower, peer_id, now)))
		weight = 0;
	if (peer_id < volume->rendezvous.count) {
		uint64_t before = volume->rendezvous.members[peer_id].weight;
		if (weight != before && before != RENDEZVOUS_UNKNOWN)
			migration_expect(&volume->migration);
		rendezvous_set(&volume->rendezvous, peer_id, home->id, weight);
		if (weight != before)
			volume->has_homes = volume->rendezvous.homes;
	}
	volume->has_unmet |=
		home->id && up && !peer->health.silent && !home_is_met(borrower, peer_id);
}

void home_follow(struct borrower *borrower, unsigned peer_id, uint64_t now)
{
	struct peer *peer = &borrower->peers.at[peer_id];
	peer_follow_link(borrower, peer, now);
	weigh(borrower, peer_id, now);
}

void home_heard(struct borrower *borrower, unsigned peer_id, uint64_t session,
		const struct home_status *status)
{
	struct volume *volume = borrower->volume;
	struct home *home = &volume->homes[peer_id];
	if (session != borrower->peers.at[peer_id].link.session)
		return;
	home->weighed = true;
	home->session = session;
	home->weight = min_u64(status->weight, NO_SLOT);
	home->draining = status->flags & HOME_DRAINING;
	home->is_short = status->flags & HOME_SHORT;
	rendezvous_hear_of(&volume->rendezvous, min_u64(status->heaviest, NO_SLOT));
	uint64_t now = borrower_now(borrower);
	peers_note_crowd(&borrower->peers, status->readers, now);
	weigh(borrower, peer_id, now);
}

/* Gives the session in which it was asked. */
static bool call_home(struct borrower *borrower, struct rpc_call *call, uint64_t timeout,
		      size_t head_bytes_least, uint64_t *session)
{
	struct peer *peer = &borrower->peers.at[call->peer];
	pthread_mutex_lock(&borrower->lock);
	*session = peer->link.session;
	bool answers = peer_answers(peer);
	pthread_mutex_unlock(&borrower->lock);
	if (!answers)
		return false;
	if (!peer_call(borrower, call, timeout) && call->reply.head_bytes >= head_bytes_least)
		return true;

	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	if (*session == peer->link.session)
		peer_failed(borrower, peer, now);
	home_follow(borrower, peer->id, now);
	pthread_mutex_unlock(&borrower->lock);
	return false;
}

bool home_call(struct borrower *borrower, struct rpc_call *call, uint64_t timeout)
{
	return call_home(borrower, call, timeout, 0, &(uint64_t){ 0 });
}

static bool ask_status(struct borrower *borrower, unsigned peer_id, bool reports,
		       struct status_reply *reply)
{
	const struct volume *volume = borrower->volume;
	pthread_mutex_lock(&borrower->lock);
	struct status_request request = {
		.heaviest = volume->rendezvous.heaviest,
		.wants_room = borrower_now(borrower) < volume->wants_room_until,
		.volume = reports ? volume->id : 0,
		.node = rendezvous_id(borrower->options.name ?: ""),
	};
	uint64_t timeout = max_u64(peers_timeout(borrower), LINK_WAIT), session;
	pthread_mutex_unlock(&borrower->lock);

	struct rpc_call call = { .peer = peer_id,
				 .lane = RPC_LANE_READS,
				 .type = MESSAGE_STATUS,
				 .request = { .head = &request, .head_bytes = sizeof(request) },
				 .reply = { .head = reply, .head_bytes = sizeof(*reply) } };
	if (!call_home(borrower, &call, timeout, sizeof(*reply), &session))
		return false;
	pthread_mutex_lock(&borrower->lock);
	home_heard(borrower, peer_id, session, &reply->status);
	pthread_mutex_unlock(&borrower->lock);
	return true;
}

bool home_ask_status(struct borrower *borrower, unsigned peer_id, struct status_reply *reply)
{
	return ask_status(borrower, peer_id, false, reply);
}

/* Finds the next thing that stands between the peer and its use; false if there is none. */
static bool find_step(struct borrower *borrower, unsigned peer_id, uint64_t now,
		      struct home_wait *wait)
{
	struct home *home = &borrower->volume->homes[peer_id];
	const struct peer *peer = &borrower->peers.at[peer_id];
	wait->peer_id = peer_id;
	wait->link = peer->link;
	wait->until = expected_until(borrower, peer_id, now);
	if (peer_answers(peer) && !home_is_met(borrower, peer_id))
		wait->step = HOME_ASK_STATUS;
	else if (wait->until)
		wait->step = HOME_AWAIT_LINK;
	if (wait->until && peer->link.state == LINK_IDLE && !home->opened_at) {
		home->opened_at = now | 1;
		borrower->options.rpc.ops->open(borrower->options.rpc.self, peer_id);
	}
	return wait->step != HOME_READY;
}

bool homes_await(struct borrower *borrower, struct home_wait *wait)
{
	const struct rpc *rpc = &borrower->options.rpc;
	if (wait->step == HOME_READY)
		return false;
	if (wait->step == HOME_ASK_STATUS)
		home_ask_status(borrower, wait->peer_id, &(struct status_reply){ 0 });
	else
		rpc->ops->await(rpc->self, wait->peer_id, wait->link,
				min_u64(wait->until, wait->deadline));
	wait->step = HOME_READY;
	return true;
}

/* Any peer that is unmet might be the heaviest. Idle links are left alone, so a large cluster
 * relies on the heaviest weight being passed on. */
static bool find_unmet(struct borrower *borrower, uint64_t now, struct home_wait *wait)
{
	struct volume *volume = borrower->volume;
	for (unsigned peer_id = 0; peer_id < volume->rendezvous.count; peer_id++) {
		if (!volume->homes[peer_id].id)
			continue;
		home_follow(borrower, peer_id, now);
		if (borrower->peers.at[peer_id].link.state != LINK_IDLE &&
		    find_step(borrower, peer_id, now, wait))
			return true;
	}
	volume->has_unmet = false;
	return false;
}

struct rendezvous_ranking *homes_rank(struct borrower *borrower, uint64_t extent, unsigned ranks,
				      struct home_wait *wait)
{
	struct volume *volume = borrower->volume;
	uint64_t now = borrower_now(borrower);
	bool in_time = now < wait->deadline;
	if (wait->step || (volume->has_unmet && in_time && find_unmet(borrower, now, wait)))
		return NULL;
	for (;;) {
		struct rendezvous_ranking *ranking = rendezvous_rank(&volume->rendezvous, extent);
		unsigned count = (unsigned)min_u64(ranks, ranking->count);
		for (unsigned rank = 0; rank < count; rank++) {
			unsigned peer_id = ranking->peer_ids[rank];
			if (home_is_met(borrower, peer_id))
				continue;
			if (!in_time)
				return NULL;
			home_follow(borrower, peer_id, now);
			if (ranking->generation != volume->rendezvous.generation)
				break;
			if (find_step(borrower, peer_id, now, wait))
				return NULL;
		}
		if (ranking->generation == volume->rendezvous.generation)
			return count ? ranking : NULL;
	}
}

void homes_rank_ahead(struct borrower *borrower, const uint64_t *extents, unsigned count)
{
	if (borrower->peers.others <= FEW_PEERS)
		return;
	struct rendezvous *table = &borrower->volume->rendezvous;
	struct rendezvous_ranking rankings[RANKED_AHEAD_MAX];
	unsigned unknown = 0;
	pthread_mutex_lock(&borrower->lock);
	const struct rendezvous_view view = rendezvous_view(table);
	for (unsigned i = 0; i < count; i++)
		if (!rendezvous_remembers(table, extents[i]))
			rankings[unknown++].extent = extents[i];
	pthread_mutex_unlock(&borrower->lock);
	if (!unknown)
		return;

	for (unsigned i = 0; i < unknown; i++)
		rankings[i] = rendezvous_rank_in(view, rankings[i].extent);
	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; i < unknown; i++)
		rendezvous_remember(table, rankings[i]);
	pthread_mutex_unlock(&borrower->lock);
}

struct rendezvous_ranking homes_find(struct borrower *borrower, uint64_t extent, unsigned ranks,
				     uint64_t deadline)
{
	struct home_wait wait = { .deadline = deadline };
	struct rendezvous_ranking found = { 0 };
	do {
		pthread_mutex_lock(&borrower->lock);
		const struct rendezvous_ranking *ranking =
			homes_rank(borrower, extent, ranks, &wait);
		found = ranking ? *ranking : found;
		pthread_mutex_unlock(&borrower->lock);
	} while (homes_await(borrower, &wait));
	found.count = (unsigned)min_u64(found.count, ranks);
	return found;
}

static void follow_names(struct borrower *borrower)
{
	struct volume *volume = borrower->volume;
	for (unsigned peer_id = 0; peer_id < borrower->peers.count; peer_id++) {
		const char *name = borrower->peers.at[peer_id].name;
		uint64_t id = *name ? rendezvous_id(name) : 0;
		if (id != volume->homes[peer_id].id)
			volume->homes[peer_id] = (struct home){ .id = id };
	}
	rendezvous_grow(&volume->rendezvous, borrower->peers.count); /* within what was reserved */
	volume->peers_generation = borrower->peers.generation;
}

void homes_follow(struct borrower *borrower)
{
	struct volume *volume = borrower->volume;
	if (!volume || !volume->used)
		return;
	if (!volume->rendezvous.count || volume->peers_generation != borrower->peers.generation)
		follow_names(borrower);
	uint64_t now = borrower_now(borrower);
	for (unsigned peer_id = 0; peer_id < volume->rendezvous.count; peer_id++)
		home_follow(borrower, peer_id, now);
}

void homes_sample(struct borrower *borrower, uint64_t deadline)
{
	pthread_mutex_lock(&borrower->lock);
	borrower->volume->used = true;
	homes_follow(borrower);
	pthread_mutex_unlock(&borrower->lock);
	for (uint64_t extent = 1; extent <= HOMES_SAMPLED / RENDEZVOUS_RANKS; extent++)
		homes_find(borrower, extent, RENDEZVOUS_RANKS, deadline);
}

/* Little or nothing else is sent to a home that is draining or short, so nothing else would show
 * that it is back. */
static unsigned list_absent(struct borrower *borrower, uint64_t now, unsigned *peer_ids)
{
	struct volume *volume = borrower->volume;
	unsigned count = 0,
		 ids = now >= volume->asked_at + ASKED_EVERY ? volume->rendezvous.count : 0;
	for (unsigned i = 0; i < ids && count < ASKED_AT_ONCE; i++) {
		unsigned peer_id = volume->next_asked++ % ids;
		const struct home *home = &volume->homes[peer_id];
		if ((home->draining || home->is_short) &&
		    peer_answers(&borrower->peers.at[peer_id]))
			peer_ids[count++] = peer_id;
	}
	volume->asked_at = count ? now : volume->asked_at;
	return count;
}

/* All nodes report to the same home, and so hear of each other even if they ask none for pages. */
static void report_streaming(struct borrower *borrower, uint64_t now)
{
	struct rendezvous_ranking found =
		homes_find(borrower, extent_of_name(borrower->volume->id), 1, now + LINK_WAIT);
	struct status_reply reply;
	if (found.count && ask_status(borrower, found.peer_ids[0], true, &reply))
		aside_note_shared(borrower, min_u64(reply.shared_ns, VOLUME_SHARED_FOR));
}

void homes_maintain(struct borrower *borrower, uint64_t now)
{
	unsigned absent[ASKED_AT_ONCE], count = 0;
	pthread_mutex_lock(&borrower->lock);
	bool used = borrower->volume && borrower->volume->used;
	if (used) {
		homes_follow(borrower);
		borrower->volume->recent_span = peers_volume_pages(borrower) / 2;
		count = list_absent(borrower, now, absent);
	}
	pthread_mutex_unlock(&borrower->lock);
	if (used && aside_take_report(borrower))
		report_streaming(borrower, now);
	for (unsigned i = 0; i < count; i++)
		if (!home_ask_status(borrower, absent[i], &(struct status_reply){ 0 }))
			return;
}

/* The part of a volume that has its home at the peer. Homes not yet met are taken to be like the
 * rest. */
static double part_of_volume(const struct borrower *borrower, const struct peer *peer)
{
	const struct rendezvous *rendezvous =
		borrower->volume ? &borrower->volume->rendezvous : NULL;
	if (!rendezvous || peer->id >= rendezvous->count)
		return 1;
	double total = 0, known = 0, unknown = 0;
	for (unsigned i = 0; i < rendezvous->count; i++) {
		uint64_t weight = rendezvous->members[i].weight;
		unknown += weight == RENDEZVOUS_UNKNOWN;
		known += weight && weight != RENDEZVOUS_UNKNOWN;
		total += weight == RENDEZVOUS_UNKNOWN ? 0 : (double)weight;
	}
	uint64_t weight = rendezvous->members[peer->id].weight;
	if (!weight || weight == RENDEZVOUS_UNKNOWN)
		return 1 / fmax(known + unknown, 1);
	return (double)weight / total * known / (known + unknown);
}

/* Every node must come to the same quota, so they follow from the homes' weights alone. Hashing
 * gives some homes more than their part, for which the minimum allows three standard deviations. */
struct class_quota volume_quota_at(const struct borrower *borrower, unsigned number,
				   const struct peer *peer)
{
	if (!borrower->classes.all[number].rule.name[0])
		number = 0;
	struct class_quota quota = class_quota(&borrower->classes.all[number], number);
	if (!quota.min_pages && quota.max_pages == NO_MAXIMUM)
		return quota;
	double part = part_of_volume(borrower, peer), min = part * (double)quota.min_pages;
	quota.min_pages = (uint64_t)ceil(min + 3 * sqrt(min * (1 - part) * PLACEMENT_PAGES));
	if (quota.max_pages != NO_MAXIMUM)
		quota.max_pages = (uint64_t)(part * (double)quota.max_pages);
	return quota;
}

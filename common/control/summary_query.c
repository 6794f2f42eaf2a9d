#include "common/control/summary_query.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "common/control/control.h"
#include "common/control/summary.h"

/* A round lasts until all have replied. It starts short, or a silent peer would delay the rest. */
#define FIRST_ROUND (100 * MILLISECOND)
#define LONGEST_ROUND (500 * MILLISECOND)
#define BETWEEN_ROUNDS (10 * MILLISECOND)
#define SEND_TIMEOUT (5 * MILLISECOND)

struct peer_query {
	const struct summary_peer *about;
	bool opened; /* its link was idle */
	bool asked;  /* in this round */
	bool done;
	json_t *row;
	uint64_t ticket;
	struct rpc_call call;
	char reply[sizeof(uint64_t) + SUMMARY_BYTES_MAX];
};

json_t *summary_query_row(const char *name, const char *state, const char *cause, json_t *summary)
{
	json_t *row = json_pack("{so ss so}", "node", control_text(name), "state", state, "cause",
				control_text(cause));
	if (!summary || !json_object_update_missing(row, summary))
		return row;
	json_decref(row);
	return NULL;
}

static void finish_row(struct peer_query *peer, const char *state, const char *cause,
		       json_t *summary)
{
	peer->done = true;
	peer->row = summary_query_row(peer->about->name, state, cause, summary);
}

static void take_reply(struct peer_query *peer)
{
	size_t bytes = peer->call.reply.head_bytes;
	if (bytes == sizeof(peer->ticket)) {
		memcpy(&peer->ticket, peer->reply, bytes);
		return;
	}
	json_t *said = bytes > sizeof(peer->ticket)
			       ? json_loadb(peer->reply + sizeof(peer->ticket),
					    bytes - sizeof(peer->ticket), 0, NULL)
			       : NULL;
	json_t *parts = json_is_object(said) ? json_pack("[O]", said) : NULL;
	json_t *summary = parts ? summary_merge(parts) : NULL;
	if (!summary)
		finish_row(peer, "unknown", "its reply cannot be read", NULL);
	else if (peer->about->slow)
		finish_row(peer, "slow", "it is slower than the backing store", summary);
	else
		finish_row(peer, "up", "", summary);
	json_decref(summary);
	json_decref(parts);
	json_decref(said);
}

static void ask(const struct summary_query *query, struct peer_query *peer)
{
	const struct rpc *rpc = &query->rpc;
	unsigned peer_id = peer->about->peer_id;
	enum link_state state = rpc->ops->link(rpc->self, peer_id).state;
	if (state == LINK_IDLE) {
		peer->opened = true;
		rpc->ops->open(rpc->self, peer_id);
	} else if (state != LINK_UP) {
		char cause[512];
		query->cause(query->net, peer_id, cause, sizeof(cause));
		finish_row(peer, state == LINK_REFUSED ? "refused" : "down", cause, NULL);
	} else {
		peer->call = (struct rpc_call){
			.peer = peer_id,
			.lane = RPC_LANE_BACKGROUND,
			.type = MESSAGE_SUMMARY,
			.request = { .head = &peer->ticket, .head_bytes = sizeof(peer->ticket) },
			.reply = { .head = peer->reply, .head_bytes = sizeof(peer->reply) },
		};
		peer->asked = !rpc->ops->start(rpc->self, &peer->call, clock_now() + SEND_TIMEOUT);
	}
}

static void await_reply(const struct summary_query *query, struct peer_query *peer,
			uint64_t deadline)
{
	peer->asked = false;
	int err = query->rpc.ops->finish(query->rpc.self, &peer->call, deadline);
	if (!err)
		take_reply(peer);
	else if (err == -EMSGSIZE)
		finish_row(peer, "unknown", "its reply is too long", NULL);
	else if (err != -ETIMEDOUT && err != -ECONNRESET)
		finish_row(peer, "unknown", "it is up, but could not gather its figures", NULL);
}

/* Returns whether all are done. */
static bool run_round(const struct summary_query *query, struct peer_query *peers, unsigned count,
		      uint64_t deadline)
{
	for (unsigned i = 0; i < count; i++)
		if (!peers[i].done && clock_now() < deadline)
			ask(query, &peers[i]);
	bool done = true;
	for (unsigned i = 0; i < count; i++) {
		if (peers[i].asked)
			await_reply(query, &peers[i], deadline);
		done &= peers[i].done;
	}
	return done;
}

static void give_up(const struct summary_query *query, struct peer_query *peer)
{
	if (query->rpc.ops->link(query->rpc.self, peer->about->peer_id).state == LINK_UP)
		finish_row(peer, "slow", "it is connected, but gave no figures in time", NULL);
	else
		finish_row(peer, "down", "no connection was made in time", NULL);
}

json_t *summary_query_run(struct summary_query *query)
{
	const unsigned count = query->peer_count;
	struct peer_query *peers = calloc(count + 1, sizeof(*peers));
	if (!peers)
		return NULL;
	for (unsigned i = 0; i < count; i++)
		peers[i].about = &query->peers[i];

	/* A peer cannot call back when its summary is ready, so it is asked again. */
	uint64_t end = clock_now() + query->timeout, round = FIRST_ROUND;
	while (!run_round(query, peers, count, min_u64(clock_now() + round, end)) &&
	       clock_now() < end && !event_wait(&query->cancelled, clock_now() + BETWEEN_ROUNDS))
		round = min_u64(2 * round, LONGEST_ROUND);

	json_t *rows = json_array();
	for (unsigned i = 0; i < count; i++) {
		if (!peers[i].done)
			give_up(query, &peers[i]);
		if (peers[i].opened)
			query->rest(query->net, query->peers[i].peer_id);
		field_append(&rows, peers[i].row);
	}
	free(peers);
	return rows;
}

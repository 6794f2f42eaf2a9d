#include "common/control/summary_query.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "common/control/control.h"
#include "common/control/summary.h"

/* A round lasts until all have replied, so it starts short: a silent peer would hold up the rest.
 */
#define FIRST_ROUND (100 * MILLISECOND)
#define LONGEST_ROUND (500 * MILLISECOND)
#define BETWEEN_ROUNDS (10 * MILLISECOND)
#define SEND_PATIENCE (5 * MILLISECOND)

struct question {
	const struct surveyed *peer;
	bool opened; /* its link was idle */
	bool asked;  /* in this round */
	bool settled;
	json_t *row;
	uint64_t ticket;
	struct rpc_call call;
	char reply[sizeof(uint64_t) + SUMMARY_BYTES_MAX];
};

json_t *survey_row(const char *name, const char *state, const char *cause, json_t *summary)
{
	json_t *row = json_pack("{so ss so}", "node", control_text(name), "state", state, "cause",
				control_text(cause));
	if (!summary || !json_object_update_missing(row, summary))
		return row;
	json_decref(row);
	return NULL;
}

static void settle(struct question *question, const char *state, const char *cause, json_t *summary)
{
	question->settled = true;
	question->row = survey_row(question->peer->name, state, cause, summary);
}

static void take_reply(struct question *question)
{
	size_t bytes = question->call.reply.head_bytes;
	if (bytes == sizeof(question->ticket)) {
		memcpy(&question->ticket, question->reply, bytes);
		return;
	}
	json_t *said = bytes > sizeof(question->ticket)
			       ? json_loadb(question->reply + sizeof(question->ticket),
					    bytes - sizeof(question->ticket), 0, NULL)
			       : NULL;
	json_t *parts = json_is_object(said) ? json_pack("[O]", said) : NULL;
	json_t *summary = parts ? summary_merge(parts) : NULL;
	if (!summary)
		settle(question, "unknown", "its reply cannot be read", NULL);
	else if (question->peer->slow)
		settle(question, "slow", "it is slower than the backing store", summary);
	else
		settle(question, "up", "", summary);
	json_decref(summary);
	json_decref(parts);
	json_decref(said);
}

static void ask(const struct summary_query *survey, struct question *question)
{
	const struct rpc *rpc = &survey->rpc;
	unsigned place = question->peer->place;
	enum link_state state = rpc->ops->link(rpc->self, place).state;
	if (state == LINK_IDLE) {
		question->opened = true;
		rpc->ops->open(rpc->self, place);
	} else if (state != LINK_UP) {
		char cause[512];
		survey->cause(survey->net, place, cause, sizeof(cause));
		settle(question, state == LINK_REFUSED ? "refused" : "down", cause, NULL);
	} else {
		question->call = (struct rpc_call){
			.peer = place,
			.lane = RPC_LANE_BACKGROUND,
			.type = MESSAGE_SUMMARY,
			.request = { .head = &question->ticket,
				     .head_bytes = sizeof(question->ticket) },
			.reply = { .head = question->reply, .head_bytes = sizeof(question->reply) },
		};
		question->asked =
			!rpc->ops->start(rpc->self, &question->call, clock_now() + SEND_PATIENCE);
	}
}

static void hear(const struct summary_query *survey, struct question *question, uint64_t deadline)
{
	question->asked = false;
	int err = survey->rpc.ops->finish(survey->rpc.self, &question->call, deadline);
	if (!err)
		take_reply(question);
	else if (err == -EMSGSIZE)
		settle(question, "unknown", "its reply is too long", NULL);
	else if (err != -ETIMEDOUT && err != -ECONNRESET)
		settle(question, "unknown", "it is up, but could not gather its figures", NULL);
}

/* Returns whether all are settled. */
static bool run_round(const struct summary_query *survey, struct question *questions,
		      uint64_t deadline)
{
	const struct question *end = questions + survey->peer_count;
	for (struct question *question = questions; question < end; question++)
		if (!question->settled && clock_now() < deadline)
			ask(survey, question);
	bool settled = true;
	for (struct question *question = questions; question < end; question++) {
		if (question->asked)
			hear(survey, question, deadline);
		settled &= question->settled;
	}
	return settled;
}

static void give_up(const struct summary_query *survey, struct question *question)
{
	if (survey->rpc.ops->link(survey->rpc.self, question->peer->place).state == LINK_UP)
		settle(question, "slow", "it is connected, but gave no figures in time", NULL);
	else
		settle(question, "down", "no connection was made in time", NULL);
}

json_t *survey_run(struct summary_query *survey)
{
	struct question *questions = calloc(survey->peer_count + 1, sizeof(*questions));
	if (!questions)
		return NULL;
	for (unsigned i = 0; i < survey->peer_count; i++)
		questions[i].peer = &survey->peers[i];

	/* A peer cannot call back when its summary is ready, so it is asked again. */
	uint64_t end = clock_now() + survey->patience, round = FIRST_ROUND;
	while (!run_round(survey, questions, min_u64(clock_now() + round, end)) &&
	       clock_now() < end && !event_wait(&survey->cancelled, clock_now() + BETWEEN_ROUNDS))
		round = min_u64(2 * round, LONGEST_ROUND);

	json_t *rows = json_array();
	for (unsigned i = 0; i < survey->peer_count; i++) {
		if (!questions[i].settled)
			give_up(survey, &questions[i]);
		if (questions[i].opened)
			survey->rest(survey->net, survey->peers[i].place);
		field_append(&rows, questions[i].row);
	}
	free(questions);
	return rows;
}

#include "node/cluster/address_probe.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define FIRST_PAUSE (20 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)
#define FIXED_BYTES offsetof(struct yours_request, addresses)

static_assert(FIXED_BYTES == 72, "the wire format is fixed");

static bool in_doubt(const struct listed *listed)
{
	return listed->hosts.count > 1 && listed->hosts.count <= QUESTION_ADDRESSES_MAX &&
	       listed->stake.size != STAKE_ONE && listed->word_is_stale;
}

static bool ask(struct question *question, const struct listed *listed, unsigned place,
		uint64_t now)
{
	struct yours_request *request = &question->request;
	size_t address_bytes = listed->hosts.count * sizeof(*request->addresses);
	memcpy(request->entry, listed->name, sizeof(request->entry));
	request->port = listed->address.port;
	request->count = (uint16_t)listed->hosts.count;
	memcpy(request->addresses, listed->hosts.at, address_bytes);
	question->call = (struct rpc_call){
		.peer = place,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_YOURS,
		.request = { .head = request, .head_bytes = FIXED_BYTES + address_bytes },
		.reply = { .head = &question->answer, .head_bytes = sizeof(question->answer) },
	};
	return !question->rpc.ops->start(question->rpc.self, &question->call, now);
}

static bool take_answer(struct question *question, struct listed *listed)
{
	question->asked = false;
	int err = question->rpc.ops->finish(question->rpc.self, &question->call, 0);
	if (err || !question->call.reply.head_bytes)
		return false;
	listed->word = question->answer ? WORD_ONE : WORD_MANY;
	listed->word_is_stale = false;
	question->pause = 0;
	question->due = 0;
	return true;
}

bool question_tend(struct question *question, struct listing *listing, const struct roster *roster,
		   uint64_t now)
{
	if (now < question->due)
		return false;
	if (question->asked && take_answer(question, &listing->at[question->entry]))
		return true;

	/* From the place after the last, so that a node that never answers holds up no other. */
	bool doubts = false;
	for (unsigned i = 1, last = question->call.peer; i <= roster->places && !question->asked;
	     i++) {
		unsigned place = (last + i) % roster->places;
		question->entry = roster->at[place].entry;
		if (!roster_has_peer(roster, place) || !in_doubt(&listing->at[question->entry]))
			continue;
		doubts = true;
		question->asked =
			question->rpc.ops->link(question->rpc.self, place).state == LINK_UP &&
			ask(question, &listing->at[question->entry], place, now);
	}
	question->pause = clamp_u64(2 * question->pause, FIRST_PAUSE, LONGEST_PAUSE);
	question->due = doubts ? now + question->pause : NEVER;
	return false;
}

void question_reset(struct question *question)
{
	if (question->asked)
		question->rpc.ops->finish(question->rpc.self, &question->call, 0);
	question->asked = false;
	question->due = question->pause = 0;
}

int question_answer(const struct self *self, const struct rpc_message *request,
		    struct rpc_message *reply)
{
	struct yours_request asked;
	if (request->head_bytes < FIXED_BYTES || request->head_bytes > sizeof(asked))
		return -EBADMSG;
	memcpy(&asked, request->head, request->head_bytes);
	if (request->head_bytes != FIXED_BYTES + asked.count * sizeof(*asked.addresses))
		return -EBADMSG;
	asked.entry[NET_NAME_MAX] = '\0';

	const struct hosts hosts = { asked.addresses, asked.count, asked.count };
	*(uint8_t *)reply->head =
		self_is_named(self, asked.entry) ||
		hosts_stake(&hosts, asked.port, &self->listen).size == STAKE_WHOLE;
	reply->head_bytes = 1;
	return 0;
}

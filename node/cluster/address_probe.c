#include "node/cluster/address_probe.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define FIRST_PAUSE (20 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)
#define FIXED_BYTES offsetof(struct address_probe_request, addresses)

static_assert(FIXED_BYTES == 72, "the wire format is fixed");

static bool in_doubt(const struct peer_list_entry *listed)
{
	return listed->hosts.count > 1 && listed->hosts.count <= PROBE_ADDRESSES_MAX &&
	       listed->match.kind != MATCH_ONE && listed->needs_probe;
}

static bool ask(struct address_probe *probe, const struct peer_list_entry *listed, unsigned peer_id,
		uint64_t now)
{
	struct address_probe_request *request = &probe->request;
	size_t address_bytes = listed->hosts.count * sizeof(*request->addresses);
	memcpy(request->entry, listed->name, sizeof(request->entry));
	request->port = listed->address.port;
	request->count = (uint16_t)listed->hosts.count;
	memcpy(request->addresses, listed->hosts.at, address_bytes);
	probe->call = (struct rpc_call){
		.peer = peer_id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_ADDRESS_PROBE,
		.request = { .head = request, .head_bytes = FIXED_BYTES + address_bytes },
		.reply = { .head = &probe->answer, .head_bytes = sizeof(probe->answer) },
	};
	return !probe->rpc.ops->start(probe->rpc.self, &probe->call, now);
}

static bool take_answer(struct address_probe *probe, struct peer_list_entry *listed)
{
	probe->asked = false;
	int err = probe->rpc.ops->finish(probe->rpc.self, &probe->call, 0);
	if (err || !probe->call.reply.head_bytes)
		return false;
	listed->nodes = probe->answer ? NODES_ONE : NODES_MANY;
	listed->needs_probe = false;
	probe->pause = 0;
	probe->due = 0;
	return true;
}

bool address_probe_tick(struct address_probe *probe, struct peer_list *list,
			const struct peer_table *table, uint64_t now)
{
	if (now < probe->due)
		return false;
	if (probe->asked && take_answer(probe, &list->at[probe->entry]))
		return true;

	/* From the id after the last, so that a node that never answers holds up no other. */
	bool doubts = false;
	for (unsigned i = 1, last = probe->call.peer; i <= table->id_count && !probe->asked; i++) {
		unsigned peer_id = (last + i) % table->id_count;
		probe->entry = table->at[peer_id].entry;
		if (!peer_table_has_peer(table, peer_id) || !in_doubt(&list->at[probe->entry]))
			continue;
		doubts = true;
		probe->asked = probe->rpc.ops->link(probe->rpc.self, peer_id).state == LINK_UP &&
			       ask(probe, &list->at[probe->entry], peer_id, now);
	}
	probe->pause = clamp_u64(2 * probe->pause, FIRST_PAUSE, LONGEST_PAUSE);
	probe->due = doubts ? now + probe->pause : NEVER;
	return false;
}

void address_probe_reset(struct address_probe *probe)
{
	if (probe->asked)
		probe->rpc.ops->finish(probe->rpc.self, &probe->call, 0);
	probe->asked = false;
	probe->due = probe->pause = 0;
}

int address_probe_answer(const struct local_node *local, const struct rpc_message *request,
			 struct rpc_message *reply)
{
	struct address_probe_request asked;
	if (request->head_bytes < FIXED_BYTES || request->head_bytes > sizeof(asked))
		return -EBADMSG;
	memcpy(&asked, request->head, request->head_bytes);
	if (request->head_bytes != FIXED_BYTES + asked.count * sizeof(*asked.addresses))
		return -EBADMSG;
	asked.entry[NET_NAME_MAX] = '\0';

	const struct hosts hosts = { asked.addresses, asked.count, asked.count };
	*(uint8_t *)reply->head = local_node_is_named(local, asked.entry) ||
				  hosts_match(&hosts, asked.port, &local->listen).kind == MATCH_ALL;
	reply->head_bytes = 1;
	return 0;
}

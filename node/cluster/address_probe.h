/* node/cluster/address_probe.h: DNS cannot tell one node with several addresses from several nodes,
 * so a node at one of them is asked: are these all yours? See docs/internals/protocol.md.
 * Threads: the main one asks, and never waits. The network's threads answer. */
#pragma once

#include "cache/wire/message_types.h"
#include "common/cluster/peer_table.h"

enum { PROBE_ADDRESSES_MAX = 64 };

struct address_probe_request {
	char entry[NET_NAME_MAX + 1];
	uint16_t port, count;
	uint32_t reserved;
	struct in6_addr addresses[PROBE_ADDRESSES_MAX]; /* `count` of them are sent */
};

/* It starts as zeros but for `rpc`. */
struct address_probe {
	struct rpc rpc;
	bool asked;
	unsigned entry;
	uint64_t due, pause;
	struct rpc_call call;
	struct address_probe_request request;
	uint8_t answer;
};

/* Asks about an entry that is in doubt, or takes the answer. Call it again at probe->due. True
 * if it has changed the list. */
bool address_probe_tick(struct address_probe *probe, struct peer_list *list,
			const struct peer_table *table, uint64_t now);

/* Before the list is replaced, or when it has changed. */
void address_probe_reset(struct address_probe *probe);

/* A node claims the whole entry if it has the entry's name, or listens on all of the addresses. */
int address_probe_answer(const struct local_node *local, const struct rpc_message *request,
			 struct rpc_message *reply);

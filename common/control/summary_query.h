/* common/control/summary_query.h: asks every peer for its summary at once, and is done in a bounded
 * time whatever they do.
 * Threads: it waits, so the daemon runs it on one of its own. */
#pragma once

#include <jansson.h>

#include "cache/wire/message_types.h"
#include "net/net.h"

struct summary_peer {
	unsigned peer_id;
	char name[NET_NAME_MAX + 1];
	bool slow; /* as the borrower rates it */
};

struct summary_query {
	struct rpc rpc;
	struct summary_peer *peers;
	unsigned peer_count;
	uint64_t timeout;
	struct event cancelled; /* any thread may signal it */

	struct net *net; /* only passed to these two, for which a test has stand-ins */
	typeof(net_link_cause) *cause;
	typeof(net_link_rest) *rest;
};

/* An array with a row for each peer, for the caller to own; NULL without memory. */
json_t *summary_query_run(struct summary_query *query);

/* The `node`, its `state` and the `cause` of that, and the members of its summary, if any. */
json_t *summary_query_row(const char *name, const char *state, const char *cause, json_t *summary);

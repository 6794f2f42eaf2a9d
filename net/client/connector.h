/* net/client/connector.h: the thread that opens links, notices when they fail, and opens them
 * again. It never waits for any one peer.
 * Threads: these functions are for the one that started it. */
#pragma once

#include "net/client/links.h"
#include "net/protocol/handshake.h"

/* What these point at outlives the connector. */
struct connector_options {
	struct links *links;
	const struct net_identity *identity;
	const struct addresses *sources; /* for RDMA connections; may be empty */
	bool rdma, tcp;			 /* which it may use; RDMA is preferred */
};

struct connector;

int connector_start(const struct connector_options *options, struct connector **out);

/* Between these two its thread stands still, and the caller may change links and sources. They
 * accept NULL, as do connector_expel and connector_stop. */
void connector_pause(struct connector *connector);
void connector_resume(struct connector *connector);

/* While it is paused: closes a link quietly, and starts afresh if the link is wanted. */
void connector_forget(struct connector *connector, unsigned peer_id);

/* Reopens the links whose secret the identity no longer accepts. */
void connector_expel(struct connector *connector);

void connector_stop(struct connector *connector); /* sets every link down, and frees */

/* net/client/bulk_connector.h: opens a session's bulk lanes when its callers want them, one at a
 * time, and closes those that fail or fall idle. None of that disturbs the session.
 * Threads: the connector's, or whoever has paused it. */
#pragma once

#include "net/client/bulk_lanes.h"
#include "net/protocol/handshake.h"

#define CONNECT_TIMEOUT (2500 * MILLISECOND)
#define HANDSHAKE_TIMEOUT (5 * SECOND)

enum { SERVER_LABEL_BYTES = 24 };

/* How the session's first lanes were opened. What these point at outlives the session. */
struct bulk_route {
	const struct transport *transport;
	union address to, from; /* `from` is all zeros for any */
	const struct net_identity *identity;
	char server[SERVER_LABEL_BYTES]; /* as for handshake_start_client */
	unsigned secret;
	int epoll;
	void *tag;
	unsigned *allowance; /* how many more lanes this node may open, to all its peers */
};

struct bulk_connector;

unsigned bulk_allowance(void); /* to begin with */

/* NULL without memory. */
struct bulk_connector *bulk_connector_create(struct bulk_lanes *lanes,
					     const struct bulk_route *route);
void bulk_connector_destroy(struct bulk_connector *bulk); /* closes the lanes; accepts NULL */

/* `has_event` if epoll has reported the tag. Returns when it is next due. */
uint64_t bulk_connector_step(struct bulk_connector *bulk, bool has_event, uint64_t now);

/* Fails the lanes whose secret the identity no longer accepts. Accepts NULL. */
void bulk_connector_expel(struct bulk_connector *bulk);

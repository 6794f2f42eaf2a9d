/* net/server/server.h: the event loops that serve proved connections. Each kind of lane has threads
 * of its own, so that a small get never waits behind a stream or a batch of puts. They start as
 * connections come, and a connection stays with one thread. */
#pragma once

#include "net/protocol/handshake.h"

struct server;

/* The identity outlives the server. */
int server_start(const struct rpc_service *service, const struct net_identity *identity,
		 struct server **out);
void server_stop(struct server *server); /* closes every connection, and frees; accepts NULL */

/* Has it close the connections whose secret the identity no longer accepts. */
void server_expel(struct server *server);

/* These two are for one thread at a time. */
bool server_has_room(const struct server *server, const struct stream *stream, enum rpc_lane lane);

/* Takes the stream, which no epoll may be watching. Without memory, it closes it. */
void server_adopt(struct server *server, struct stream *stream, const struct handshake *handshake);

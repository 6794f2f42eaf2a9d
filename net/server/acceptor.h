/* net/server/acceptor.h: the thread that accepts connections and has them prove the secret, before
 * the server sees them. Strangers meet only this, and get a fixed number of slots for a fixed time.
 * Threads: one starts and stops it. */
#pragma once

#include "net/server/server.h"
#include "net/transport/port.h"

enum { ACCEPTOR_PENDING_MAX = 80 };

/* What these point at outlives the acceptor. */
struct acceptor_options {
	const struct port *port;
	const struct net_identity *identity;
	struct server *server;
	struct net_arrivals arrivals;
	struct counters *counters;
};

struct acceptor;

int acceptor_start(const struct acceptor_options *options, struct acceptor **out);
void acceptor_stop(struct acceptor *acceptor); /* joins and frees; accepts NULL */

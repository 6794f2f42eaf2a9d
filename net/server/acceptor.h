/* net/server/acceptor.h: the thread that accepts connections and has them prove the secret, before
 * the server sees them. Strangers meet only this, and get a fixed number of places for a fixed
 * time. */
#pragma once

#include "net/client/links.h"
#include "net/server/server.h"
#include "net/transport/port.h"

enum { GREETER_PLACES = 80 };

/* What these point at outlives the greeter. */
struct greeter_options {
	const struct port *port;
	const struct identity *identity;
	struct server *server;
	struct net_arrivals arrivals;
	struct counters *counters;
};

struct greeter;

int greeter_start(const struct greeter_options *options, struct greeter **out);
void greeter_stop(struct greeter *greeter); /* joins and frees; accepts NULL */

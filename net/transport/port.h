/* net/transport/port.h: takes this node's port, on each address of its host, or says who has it.
 *
 * The TCP port is held whatever the transport, and beside it an abstract Unix socket whose name
 * says that lendfs holds it. So a second daemon can tell the first from another program at once,
 * even if the first is frozen or still starting, and without sending anything to a stranger.
 * Threads: the owner's, though the acceptor reads a port while it runs. */
#pragma once

#include "net/transport/transport.h"

enum { LISTENERS_MAX = 2 * ADDRESSES_MAX + 1 };

/* What outlasts an attempt to take a port. It starts as zeros. */
struct port_history {
	struct addresses resolved; /* so that a later attempt waits for no name server */
	union address contested;   /* where another lendfs was last found */
};

/* All zeros is a port that is not held. */
struct port {
	struct addresses bound;
	int markers[ADDRESSES_MAX]; /* one for each bound address; -1 if it could not be made */
	struct listener *listeners[LISTENERS_MAX];
	unsigned count;
};

/* As net_listen. A NULL host stands for every address. */
int port_take(struct port *port, const struct net_address *address, struct port_history *memory,
	      struct error *why);

/* Takes a listening socket from the process that took the port, even if it fails. */
int port_adopt(struct port *port, int fd);

/* Listens for RDMA too, on the same addresses. Succeeds if any of them can. */
int port_add_rdma(struct port *port);

void port_release(struct port *port);

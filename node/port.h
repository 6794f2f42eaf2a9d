/* node/port.h: of the daemons on a node, the one that holds its port lends for them all. This takes
 * the port up after the start: when that daemon has gone, or when this node comes to be listed.
 * Threads: the main one only. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct daemon;

struct port_state {
	bool listening;
	bool taken;	       /* by another lendfs, which does this node's lending */
	bool borrowed_through; /* the mount has been reaching this node's lender through it */
	bool warned;
	uint64_t try_at; /* 0 while it is known to be served */
};

uint64_t port_tick(struct daemon *daemon, uint64_t now); /* returns when to call it again */
void port_announce(const struct daemon *daemon);

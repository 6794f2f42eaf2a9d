/* node/lending.h: of the daemons on a node, the one that holds its port lends for them all. This
 * takes the port up later than the start: when its holder has gone, or this node comes to be
 * listed. Threads: the main one only. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct daemon;

struct lending {
	bool by_link; /* the borrower reaches this node's lender through the port, whoever holds it
		       */
	bool complained;
	uint64_t most_bytes; /* what the lender was made to hold, and so the most that a reload can
				set */
	uint64_t try_at;     /* 0 while the port is known to be served */
};

/* Returns when to call it again. */
uint64_t lending_tend(struct daemon *daemon, uint64_t now);

/* cache/policy/placement.h: decides which lender gets a private page, from their room and latency,
 * by rendezvous hashing. The borrower calls it for a put that several could take. Neighbouring
 * pages go together, so that one round trip brings them back, and a page that misses again goes to
 * the same lender, whose replacement policy learns from that. */
#pragma once

#include <stdint.h>

enum { PLACEMENT_PAGES = 64 };

struct placement_candidate {
	unsigned peer;
	uint64_t room, capacity; /* pages */
	uint64_t latency;	 /* 0 if unknown */
};

/* Shares pages out by room while any candidate has some, and then by capacity; a lender that is
 * clearly slower than the best gets fewer. Returns NULL if none can hold anything. */
struct placement_candidate *placement_choose(struct placement_candidate *candidates, unsigned count,
					     uint64_t name);

/* cache/policy/rendezvous.h: which members are an extent's homes, by weighted rendezvous hashing.
 * Nodes that know the same names and weights agree, in whatever order they list them. Pure.
 *
 * A member whose weight is not known yet is ranked as if it were the heaviest. If it still loses,
 * its true weight does not matter, so only the winners ever need to be asked.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { RING_RANKS = 8, RING_MEMORY = 1024 };

#define RING_UNKNOWN UINT64_MAX

struct ranking {
	uint64_t extent, turn;
	uint16_t places[RING_RANKS]; /* the home, then those of its replicas */
	unsigned count;

	/* The owner's; zeros in a new ranking. */
	unsigned spread;
	uint64_t spread_until;
};

/* All zeros is an empty ring. */
struct ring {
	struct ring_member {
		uint64_t id, weight;
	} * members;
	unsigned count;
	unsigned homes; /* the members that are not passed over */
	uint64_t heaviest;
	uint64_t turn; /* of changes */
	struct ranking recent[RING_MEMORY];
};

void ring_destroy(struct ring *ring);

uint64_t ring_id(const char *name);

int ring_grow(struct ring *ring, unsigned count); /* new places are passed over; 0 or -ENOMEM */

/* A weight of 0 has the place passed over. */
void ring_set(struct ring *ring, unsigned place, uint64_t id, uint64_t weight);

/* Some member, perhaps one that is not known yet, has this weight. */
void ring_hear_of(struct ring *ring, uint64_t weight);

/* The answer is remembered for a while. The pointer lasts until the next call. */
struct ranking *ring_rank(struct ring *ring, uint64_t extent);

/* cache/policy/rendezvous.h: which members are an extent's homes, by weighted rendezvous hashing.
 * Nodes that know the same names and weights agree, in whatever order they list them. Pure.
 *
 * A member whose weight is not known yet is ranked as if it were the heaviest. If it still loses,
 * its true weight does not matter, so only the winners ever need to be asked.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { RENDEZVOUS_RANKS = 8, RENDEZVOUS_CACHED = 1024 };

#define RENDEZVOUS_UNKNOWN UINT64_MAX

struct ranking {
	uint64_t extent, turn;
	uint16_t places[RENDEZVOUS_RANKS]; /* the home, then those of its replicas */
	unsigned count;

	/* The owner's; zeros in a new ranking. */
	unsigned spread;
	uint64_t spread_until;
};

/* All zeros is an empty ring. */
struct rendezvous {
	struct rendezvous_member {
		uint64_t id, weight;
	} * members;
	unsigned count;
	unsigned homes; /* the members that are not passed over */
	uint64_t heaviest;
	uint64_t turn; /* of changes */
	struct ranking recent[RENDEZVOUS_CACHED];
};

void rendezvous_destroy(struct rendezvous *table);

uint64_t rendezvous_id(const char *name);

int rendezvous_grow(struct rendezvous *table,
		    unsigned count); /* new places are passed over; 0 or -ENOMEM */

/* A weight of 0 has the place passed over. */
void rendezvous_set(struct rendezvous *table, unsigned peer_id, uint64_t id, uint64_t weight);

/* Some member, perhaps one that is not known yet, has this weight. */
void rendezvous_hear_of(struct rendezvous *table, uint64_t weight);

/* The answer is remembered for a while. The pointer lasts until the next call. */
struct ranking *rendezvous_rank(struct rendezvous *table, uint64_t extent);

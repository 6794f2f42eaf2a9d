/* cache/policy/rendezvous.h: decides which members are an extent's homes, from their names and
 * weights. The borrower and a draining lender call it. Nodes that know the same members agree, in
 * whatever order they list them.
 *
 * A member whose weight is not known yet is ranked as if it were the heaviest. If it still loses,
 * its true weight does not matter, so only the winners ever need to be asked.
 * Threads: the owner locks, except to rank in a view. */
#pragma once

#include <math.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/util.h"

enum { RENDEZVOUS_RANKS = 8, RENDEZVOUS_CACHED = 1024 };

#define RENDEZVOUS_UNKNOWN UINT64_MAX

/* The hash itself. For each key, a member draws a time from an exponential distribution whose rate
 * is its weight, and the earliest wins. `seed` is the key, mixed. A time that cannot be before
 * `latest` may come back as INFINITY: since -log(x) >= 1 - x, most need no logarithm. */
static inline double rendezvous_time(uint64_t seed, uint64_t id, double weight, double latest)
{
	double draw = ((double)(int64_t)(mix64(seed ^ id) >> 12) + 0.5) * 0x1p-52;
	return !weight || 1 - draw > latest * weight ? INFINITY : -log(draw) / weight;
}

struct rendezvous_ranking {
	uint64_t extent, generation;
	uint16_t peer_ids[RENDEZVOUS_RANKS]; /* the home's, then its replicas' */
	unsigned count;

	/* The owner's; zeros at first. They outlast a change of members, since meeting a replica is
	 * one. */
	unsigned spread;
	uint64_t spread_until;
};

/* All zeros has no members. */
struct rendezvous {
	struct rendezvous_member {
		_Atomic uint64_t id, weight;
	} * members;
	unsigned count, capacity;
	unsigned homes; /* the members that are not passed over */
	uint64_t heaviest;
	uint64_t generation; /* of changes */
	struct rendezvous_ranking recent[RENDEZVOUS_CACHED];
};

void rendezvous_destroy(struct rendezvous *table);

uint64_t rendezvous_id(const char *name);

/* Members do not move while there are no more than this. 0 or -ENOMEM. */
int rendezvous_reserve(struct rendezvous *table, unsigned capacity);

/* New members are passed over. 0 or -ENOMEM. */
int rendezvous_grow(struct rendezvous *table, unsigned count);

/* A weight of 0 has the member passed over. */
void rendezvous_set(struct rendezvous *table, unsigned peer_id, uint64_t id, uint64_t weight);

/* Some member, perhaps one that is not known yet, has this weight. */
void rendezvous_hear_of(struct rendezvous *table, uint64_t weight);

/* The answer is remembered for a while. The pointer lasts until the next call. */
struct rendezvous_ranking *rendezvous_rank(struct rendezvous *table, uint64_t extent);

/* The same in steps, of which the long one needs no lock, provided that the members do not move. */
struct rendezvous_view {
	const struct rendezvous_member *members;
	unsigned count;
	uint64_t heaviest, generation;
};

bool rendezvous_remembers(const struct rendezvous *table, uint64_t extent);
struct rendezvous_view rendezvous_view(const struct rendezvous *table);
struct rendezvous_ranking rendezvous_rank_in(struct rendezvous_view view, uint64_t extent);

/* It is ignored if the table has changed since its view was taken. */
void rendezvous_remember(struct rendezvous *table, struct rendezvous_ranking ranking);

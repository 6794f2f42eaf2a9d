/* cache/policy/step_aside.h: decides whether a mount's streams pass the pool by, from the
 * throughput of the pool and of the store. The borrower calls it for each of a stream's fills.
 *
 * One request's time says nothing once many are in flight. So each side's throughput is the pages
 * that it delivered, over the time for which it had any request. Filling the pool costs several
 * times a plain read, so the pool has to be clearly faster, or to spare a server that other nodes
 * read. Each side goes on being measured while the other is used: a fixed sample of every file
 * stays with the pool, and the store is given a trial now and then.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct throughput {
	uint64_t pages, ns;   /* the older, the less they count */
	uint64_t from, until; /* the latest time in which it was busy throughout */
	uint64_t total;	      /* pages */
};

struct step_aside {
	uint64_t pool_assumed; /* pages a second, until it has been measured */
	struct throughput pool, store;
	uint64_t pool_peaks[2], peak_ends_at; /* its best rate in this period, and in the last */
	uint64_t unchallenged; /* pages that the pool has delivered while the store was idle */
	uint64_t trial_left;   /* pages */
	uint64_t shared_until; /* other nodes read the volume */
	bool store_suffices;
};

void step_aside_init(struct step_aside *policy, unsigned processors);

/* A request of a stream has ended. */
void step_aside_note_pool(struct step_aside *policy, unsigned pages, uint64_t took, uint64_t now);
void step_aside_note_store(struct step_aside *policy, unsigned pages, uint64_t took, uint64_t now);

void step_aside_note_shared(struct step_aside *policy, uint64_t until);

/* For streams as a whole; and for the fill at `page`, of the file that has the digest. */
bool step_aside_is_due(const struct step_aside *policy, uint64_t now);
bool step_aside_passes(const struct step_aside *policy, uint64_t file_digest, uint64_t page,
		       uint64_t now);

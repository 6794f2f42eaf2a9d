/* cache/borrower/core/aside.h: has streams pass the pool by while the store is as fast, as
 * cache/policy/step_aside.h decides.
 * Threads: it has a lock of its own, which is a leaf. All is called without the borrower's. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "cache/borrower/fill.h"
#include "cache/policy/step_aside.h"

struct aside {
	pthread_mutex_t lock;
	struct step_aside policy;
	uint64_t report_at; /* to the volume's home, at the earliest */
	bool report_due;
	atomic_uint_least64_t fetching; /* pages of streams; without the lock */
};

void aside_init(struct aside *aside, unsigned processors);

/* Each does nothing unless the fill is a stream's. The first sets `fill->aside`, and the second
 * must follow it. */
void aside_choose(struct borrower *borrower, struct fill *fill);
void aside_note_fetch(struct borrower *borrower, const struct fill *fill, uint64_t began);
void aside_note_store(struct borrower *borrower, const struct fill *fill, unsigned pages,
		      uint64_t took);

/* How long a healthy pool may take over what streams have asked of it. It takes no lock. */
uint64_t aside_backlog(const struct borrower *borrower);

/* Whether a stream that began now would pass the pool by. If so it counts as begun, since the
 * daemon may see none of its reads. */
bool aside_at_open(struct borrower *borrower);

/* Whether to tell the volume's home now that this node streams from it; and what the home said. */
bool aside_take_report(struct borrower *borrower);
void aside_note_shared(struct borrower *borrower, uint64_t ns);

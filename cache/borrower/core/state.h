/* cache/borrower/core/state.h: the parts of a borrower, each owned by the module declaring it.
 *
 * One lock guards them all. Hashing, ciphers and waits happen outside it. Below cache/borrower/, a
 * function is called with it held, and keeps it, unless its declaration says "without the lock". */
#pragma once

#include "base/clock.h"
#include "cache/borrower/core/aside.h"
#include "cache/borrower/core/catalog.h"
#include "cache/borrower/core/claims.h"
#include "cache/borrower/core/classes.h"
#include "cache/borrower/core/jobs.h"
#include "cache/borrower/core/peers.h"

#define RETRY_AFTER (2 * MILLISECOND) /* for background work that is held up */

struct borrower {
	struct borrower_options options;
	struct curves *curves;
	struct event wakeups[DUTY_COUNT];
	struct aside aside;
	uint64_t started_at;

	pthread_mutex_t lock;
	uint64_t random;
	struct catalog catalog;
	struct peer_set peers;
	struct claims claims;
	struct job_set jobs;
	struct classes classes;
	struct private_pool *private;
	struct volume *volume; /* NULL until it has secrets */
	uint64_t volume_id;    /* 0 until then, and on a private mount */
};

/* ---- With or without the lock ---- */

static inline uint64_t borrower_now(const struct borrower *borrower)
{
	return borrower->options.now();
}

static inline void borrower_wake(struct borrower *borrower, enum borrower_duty duty)
{
	event_signal(&borrower->wakeups[duty]);
}

static inline void borrower_tally(const struct borrower *borrower, enum counter_id id, uint64_t n)
{
	counter_add(borrower->options.counters, id, n);
}

/* cache/borrower/core/state.h: the parts of a borrower, each owned by the module declaring it.
 *
 * There are three ranks of lock: the borrower's, which is "the lock"; each shard's, for all that is
 * kept by file or by page; and each peer's. Hashing, ciphers and waits happen outside them all.
 * Below cache/borrower/, a function is called with the lock held, and keeps it, unless its
 * declaration says otherwise. One that is given an entry needs only the lock of its shard. */
#pragma once

#include "base/clock.h"
#include "cache/borrower/core/aside.h"
#include "cache/borrower/core/claims.h"
#include "cache/borrower/core/classes.h"
#include "cache/borrower/core/jobs.h"
#include "cache/borrower/core/peers.h"
#include "cache/borrower/core/shards.h"

#define RETRY_AFTER (2 * MILLISECOND) /* for background work that is held up */

struct borrower {
	struct borrower_options options;
	struct curves *curves;
	struct private_pool *private;
	struct shards shards;
	struct event wakeups[DUTY_COUNT];
	struct aside aside;
	uint64_t started_at;

	pthread_mutex_t lock;
	uint64_t random;
	struct peer_set peers;
	struct claims claims;
	struct job_set jobs;
	struct classes classes;
	struct volume *volume; /* NULL until it has secrets */
	uint64_t volume_id;    /* 0 until then, and on a private mount */
};

/* ---- With or without the lock ---- */

static inline uint64_t borrower_now(const struct borrower *borrower)
{
	return borrower->options.now();
}

/* Each locks the shard of a page or a file, until catalog_unlock. */
static inline struct catalog *catalog_lock(const struct borrower *borrower, uint64_t name)
{
	return shard_lock(shard_of(&borrower->shards, name));
}

static inline struct catalog *catalog_lock_file(const struct borrower *borrower,
						const struct cached_file *file)
{
	return catalog_lock(borrower, page_name(file, 0));
}

/* For a caller that has locked it. */
static inline struct catalog *catalog_of(const struct borrower *borrower, uint64_t name)
{
	return &shard_of(&borrower->shards, name)->catalog;
}

static inline void borrower_wake(struct borrower *borrower, enum borrower_duty duty)
{
	event_signal(&borrower->wakeups[duty]);
}

static inline void borrower_tally(const struct borrower *borrower, enum counter_id id, uint64_t n)
{
	counter_add(borrower->options.counters, id, n);
}

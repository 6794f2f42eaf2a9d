/* fs/store/store.h: the file systems that the backing directory spans: its own, and one for each
 * mount or subvolume below it.
 * Ownership: each inode holds its store.
 * Threads: any. */
#pragma once

#include "base/workqueue.h"
#include "fs/policy/racy_stamp.h"
#include "fs/store/backing.h"
#include "fs/store/creds.h"

struct inode;

struct store {
	atomic_uint references;
	uint64_t top; /* the node by which it was entered */

	/* Learning these asks the store, which a lookup of its mount point must not. */
	atomic_bool known;
	struct backing_traits traits;
	struct store_clock clock;
	atomic_bool refuses_passthrough;

	/* See fs/io/writeback.c. */
	struct {
		struct list link, queue;
		atomic_uint_least64_t bytes;
		unsigned running;
	} dirty;

	/* See fs/io/syncfs.c. */
	struct {
		atomic_uint changing, changes;
		atomic_bool listed;
		struct list link;
		struct inode *top; /* held while it is listed */
		struct creds writer;
		struct work work;
		uint64_t due;
		bool running;
	} sync;
};

struct store *store_create(void); /* with no reference; NULL without memory */
struct store *store_hold(struct store *store);
void store_put(struct store *store);

/* Learns its traits from a file of it, unless they are known. */
void store_identify(struct store *store, int fd);

/* Learns what it can of the store's clock. */
void store_observe(struct store *store, const struct stat_snapshot *snapshot);

/* Until it is known, the worst is assumed. */
static inline bool store_is_remote(const struct store *store)
{
	return !store->known || store->traits.remote;
}

static inline struct store_clock *store_clock(struct store *store)
{
	return store->known ? &store->clock : NULL;
}

/* fs/io/syncfs.h: carries syncfs to each store that has been changed through the mount. Where the
 * kernel does not pass that call on, a local store is synced a second after each change instead.
 * Threads: any. */
#pragma once

#include "fs/request/request.h"
#include "fs/inode/inode.h"

struct syncing {
	pthread_mutex_t lock;
	struct list stores; /* with changes since their last sync */
	bool passed_on;
};

void syncing_init(struct syncing *syncing);
void syncing_destroy(struct syncing *syncing); /* once no other thread is left */

/* Brackets a request that changes the inode or its entries. The second takes the first's result. */
struct store *syncing_begin(struct inode *inode);
void syncing_end(struct store *store);

/* The thread's caller could write to the inode's store, and so may be able to open it for a sync.
 */
void syncing_note_writer(struct inode *inode);

void syncing_answer(const struct call *call);	    /* to SYNCFS */
uint64_t syncing_tend(struct fs *fs, uint64_t now); /* returns when to come back; never blocks */

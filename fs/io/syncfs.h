/* fs/io/syncfs.h: carries syncfs to each store that has been changed through the mount. Where the
 * kernel does not pass that call on, a local store is synced a second after each change instead.
 * Threads: any. */
#pragma once

#include "fs/inode/inode.h"
#include "fs/request/request.h"

struct syncfs_state {
	pthread_mutex_t lock;
	struct list stores; /* with changes since their last sync */
	bool passed_on;
};

void syncfs_init(struct syncfs_state *syncfs);
void syncfs_destroy(struct syncfs_state *syncfs); /* once no other thread is left */

/* Brackets a request that changes the inode or its entries. The second takes the first's result. */
struct store *syncfs_begin(struct inode *inode);
void syncfs_end(struct store *store);

/* The thread's caller could write to the inode's store, and so may be able to open it for a sync.
 */
void syncfs_note_writer(struct inode *inode);

void syncfs_answer(const struct request *request); /* to SYNCFS */
uint64_t syncfs_tick(struct fs *fs, uint64_t now); /* returns when to come back; never blocks */

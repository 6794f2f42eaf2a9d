/* fs/io/syncfs.h: carries syncfs to each store that has been changed through the mount. Where the
 * kernel does not pass that call on, a local store is synced a second after each change instead.
 * Threads: any. */
#pragma once

#include "fs/fuse/protocol.h"
#include "fs/inode/inode.h"

struct syncfs_state *syncfs_create(void);      /* NULL without memory */
void syncfs_destroy(struct syncfs_state *all); /* once no other thread is left; accepts NULL */

/* Brackets a request that changes the inode or its entries. The second takes the first's result. */
struct store *syncfs_begin(struct inode *inode);
void syncfs_end(struct store *store);

/* The thread's caller could write to the inode's store, and so may be able to sync it. */
void syncfs_note_writer(struct inode *inode);

/* A mapping that was passed through sends no WRITE, so its store counts as changing for as long as
 * the file is exposed. */
int syncfs_note_exposed(struct inode *inode);

void syncfs_answer(struct fs *fs, const struct kernel_message *message);
uint64_t syncfs_tick(struct fs *fs, uint64_t now); /* returns when to come back; never blocks */

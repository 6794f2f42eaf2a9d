/* fs/lock/locks.h: answers flock and fcntl locks. A request that must wait is parked. A helper
 * tries it again when a lock on the file is released through the mount, and from time to time if it
 * waits for someone behind the mount.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/io/handle.h"

struct locks *locks_create(void);     /* for free(); NULL without memory */
void locks_stop(struct locks *locks); /* has the waiters failed */

/* Sets getlk, setlk and flock. */
void locks_add_operations(struct fuse_lowlevel_ops *operations);

/* Starts the retries that are due, and returns when to come back. */
uint64_t locks_tick(struct locks *locks, uint64_t now);

/* A process has closed one of its descriptors for the file. */
void locks_release_owner(struct handle *handle, uint64_t owner_id);

/* The last descriptor for the handle is closed. */
void locks_release_handle(struct handle *handle);

/* Releases all of a file's locks, once no other thread is left. */
void locks_release_inode(struct inode *inode);

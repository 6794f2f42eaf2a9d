/* fs/lock/locks.h: answers flock and fcntl locks. A request that must wait is parked, and a helper
 * tries a file's waiters again: when a lock on it is released through the mount, and from time to
 * time for those that wait on someone outside it. Threads: any. */
#pragma once

#include "fs/io/handle.h"

struct locks;

struct locks *locks_create(struct fs *fs); /* NULL without memory */
void locks_stop(struct locks *locks);	   /* has the waiters failed; accepts NULL */
void locks_destroy(struct locks *locks);   /* once no other thread is left; accepts NULL */

/* Starts the retries that are due, and returns when to come back. */
uint64_t locks_tick(struct locks *locks, uint64_t now);

/* A process has closed one of its descriptors for the file. */
void locks_release_owner(struct handle *handle, uint64_t owner_id);

/* The last descriptor for the handle is closed. */
void locks_release_handle(struct handle *handle);

/* Releases all of a file's locks, once no other thread is left. */
void locks_release_inode(struct inode *inode);

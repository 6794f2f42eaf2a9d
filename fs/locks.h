/* fs/locks.h: answers flock and fcntl locks. A request that must wait is parked, and one thread
 * tries all of them again: when a lock is released through the mount, and from time to time for
 * those that wait on someone outside it.
 * Threads: any. */
#pragma once

#include "fs/handle.h"

struct locks;

int locks_start(struct locks **out);
void locks_stop(struct locks *locks);	 /* fails the waiters, and joins; accepts NULL */
void locks_destroy(struct locks *locks); /* after the loop has stopped; accepts NULL */

/* A process has closed one of its descriptors for the file. */
void locks_release_owner(struct handle *handle, uint64_t owner);

/* The last descriptor for the handle is closed. */
void locks_release_handle(struct handle *handle);

/* Releases all of a file's locks, once no other thread is left. */
void locks_release_inode(struct inode *inode);

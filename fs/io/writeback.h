/* fs/io/writeback.h: rids the backing store's cache of what was written through it. Those pages are
 * a second copy, and are charged to the daemon; while dirty they cannot be reclaimed. Helpers write
 * them back and drop them, a file each, and writers are held up when there are too many.
 * Threads: any. */
#pragma once

#include "fs/coherence/file_state.h"

struct writeback *writeback_create(struct fs *fs); /* for free(); NULL without memory */
void writeback_stop(struct writeback *writeback);  /* starts no more work */

/* Starts the work that is due, and returns when to come back. One thread. */
uint64_t writeback_tick(struct writeback *writeback, uint64_t now);

/* The machine's RAM, or the daemon's memory limit if that is less. */
uint64_t writeback_memory_bytes(const struct writeback *writeback);

/* Call it as the file is opened for writing. False without memory. */
bool writeback_prepare(struct file_state *state);

/* Whether it is queued or being written back, for which its inode is held. */
bool writeback_is_pending(const struct inode *inode);

/* Waits until there is room for more of the file's dirty pages. Hold no lock. */
void writeback_throttle(struct file_state *state);

/* The thread's caller has written these bytes. */
void writeback_wrote(struct file_state *state, struct span span);

void writeback_synced(struct file_state *state, int fd); /* after fsync */
void writeback_closed(struct file_state *state);	 /* by its last writer */
void writeback_discard(struct file_state *state);	 /* deleted and closed */

/* fs/io/writeback.h: rids the backing store's cache of what was written through it. Those pages are
 * a second copy, and are charged to the daemon; while dirty they cannot be reclaimed. Helpers write
 * them back and drop them, a file each, and writers are held up when there are too many.
 * Threads: any. */
#pragma once

#include "fs/coherence/file_state.h"

struct cleaner;

struct cleaner *cleaner_create(struct fs *fs); /* NULL without memory */
void cleaner_stop(struct cleaner *cleaner);    /* starts no more work; accepts NULL */
void cleaner_destroy(struct cleaner *cleaner); /* once the helpers have ended; accepts NULL */

/* Starts the work that is due, and returns when to come back. One thread. */
uint64_t cleaner_tend(struct cleaner *cleaner, uint64_t now);

/* The machine's RAM, or the daemon's memory limit if that is less. */
uint64_t cleaner_memory_bytes(const struct cleaner *cleaner);

/* Waits until there is room for more of the file's dirty pages. Hold no lock. */
void cleaner_throttle(struct cleaner *cleaner, struct file_state *content);

/* The thread's caller has written these bytes. */
void cleaner_wrote(struct cleaner *cleaner, struct file_state *content, struct span span);

void cleaner_synced(struct cleaner *cleaner, struct file_state *content, int fd); /* after fsync */
void cleaner_closed(struct cleaner *cleaner, struct file_state *content);  /* by its last writer */
void cleaner_discard(struct cleaner *cleaner, struct file_state *content); /* deleted and closed */

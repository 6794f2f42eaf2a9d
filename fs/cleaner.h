/* fs/cleaner.h: the thread that rids the backing store's cache of what was written through it.
 * Those pages are a second copy, and are charged to the daemon; while dirty they cannot be
 * reclaimed. It writes them back and drops them, and holds writers up when there are too many.
 * Threads: any. */
#pragma once

#include "fs/content.h"

struct cleaner;

int cleaner_start(struct cleaner **out);
void cleaner_stop(struct cleaner *cleaner); /* after the loop has stopped; frees; accepts NULL */

/* The machine's RAM, or the daemon's memory limit if that is less. */
uint64_t cleaner_memory_bytes(const struct cleaner *cleaner);

/* Waits until there is room for more dirty pages. Hold no lock. */
void cleaner_throttle(struct cleaner *cleaner);

/* The thread's caller has written bytes [start, end). */
void cleaner_wrote(struct cleaner *cleaner, struct content *content, uint64_t start, uint64_t end);

void cleaner_synced(struct cleaner *cleaner, struct content *content, int fd); /* after fsync */
void cleaner_closed(struct cleaner *cleaner, struct content *content);	/* by its last writer */
void cleaner_discard(struct cleaner *cleaner, struct content *content); /* deleted and closed */

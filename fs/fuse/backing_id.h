/* fs/fuse/backing_id.h: names a backing file to the kernel, for opens that pass through to it.
 * Threads: any. */
#pragma once

#include "fs/state.h"

/* The kernel will open and read the file as the thread's caller. Returns the id, or -errno: -ELOOP
 * for a store that is stacked too deep. It never waits for the store. */
int backing_id_open(const struct fs *fs, int fd);

/* It may close the file, and leaves the thread with the daemon's own credentials. */
void backing_id_close(const struct fs *fs, int id);

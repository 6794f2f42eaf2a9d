/* fs/io/readahead.h: follows the streams of each open file, and keeps windows in flight ahead of
 * them, to peers or to the backing file. Direct reads get no readahead from the backing store, and
 * raising the kernel's own would make every fault on a mapping as large.
 * Threads: any. Each handle has its own lock. */
#pragma once

#include "fs/io/load.h"
#include "fs/io/read_buffer.h"
#include "fs/policy/read_depth.h"

struct readahead;

/* `memory` is all that the daemon may use, and `threads` the most that may be loading. */
int readahead_create(struct read_buffers *buffers, uint64_t memory, unsigned threads,
		     struct readahead **out);
void readahead_destroy(struct readahead *readahead); /* after the handles; accepts NULL */

/* Notes a read of `bytes`. If that is part of a stream, it gets windows, and so does what will
 * follow it. */
void readahead_extend(struct readahead *readahead, struct handle *handle,
		      const struct read_request *request, struct span bytes);

/* Gives all of a small file a window, for the read that is about to take it. */
void readahead_whole(struct readahead *readahead, struct handle *handle, uint64_t file_size);

/* The load that holds the page, once it has arrived; NULL if there is none, or it failed, or the
 * file has changed there since. */
struct load *readahead_take(struct handle *handle, uint64_t page, uint64_t file_size);

/* Hands a load back, with the number of its bytes that were read. */
void readahead_return(struct load *load, uint64_t bytes);

/* Discards the handle's windows, waiting for those in flight. No read of it may be running. */
void readahead_release(struct handle *handle);

/* Drops the windows of streams that have stopped, and returns when to look again. One thread. */
uint64_t readahead_tick(struct readahead *readahead, uint64_t now);

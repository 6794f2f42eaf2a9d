/* fs/io/readahead.h: keeps several requests in flight ahead of each stream, to peers or to the
 * backing file. Direct reads get no readahead from the backing store, and raising the kernel's own
 * would make every fault on a mapping as large.
 * Ownership: a fixed number of windows is shared by all streams; one that gets none still has the
 * kernel's readahead.
 * Threads: any. */
#pragma once

#include "fs/io/load.h"

enum { WINDOW_PAGES = 64 };

struct readahead;

int readahead_create(struct borrower *borrower, struct counters *counters, struct readahead **out);
void readahead_destroy(struct readahead *readahead); /* accepts NULL */

/* Starts loading what will follow a stream's request. */
void readahead_extend(struct readahead *readahead, struct handle *handle,
		      const struct read_request *request);

/* Queues all of a file that fits one window, for the read that is about to take it. */
void readahead_whole(struct readahead *readahead, struct handle *handle,
		     const struct read_request *request);

/* The load that holds the page, once it has arrived; NULL if there is none, or it failed, or the
 * file has changed there since. */
struct load *readahead_take(struct readahead *readahead, struct handle *handle, uint64_t page);

/* Hands a load back, with the number of its pages that were used. */
void readahead_return(struct readahead *readahead, struct load *load, unsigned used);

/* Discards the handle's windows, waiting for those in flight. No read of it may be running. */
void readahead_release(struct readahead *readahead, struct handle *handle);

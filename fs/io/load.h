/* fs/io/load.h: fills a run of pages, from the pool where it can and from the backing file where it
 * must, which its handle opens if need be.
 * Threads: any; a load is one thread's. */
#pragma once

#include "fs/io/read.h"

#define NO_END_SEEN UINT64_MAX

struct load {
	struct fill fill;
	uint64_t end;		  /* the offset at which the backing file ended, or NO_END_SEEN */
	struct descriptor *store; /* what it has read from, in use until the stamp is confirmed */
};

/* While this thread serves a request of a batch (fs/request/batch.h): its pages. Else NULL. */
extern _Thread_local const struct load *load_batched;

/* Reads into an aligned buffer until it is full or the file ends: the bytes read, or -errno. */
ssize_t load_backing(const struct source *source, void *buffer, size_t size, uint64_t offset);

/* The caller sets the fill's first, count and pages, and ends the fill whatever is returned. In a
 * volume, what was read from the store has been put by the time that it returns. */
int load_pages(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch);

/* The same in two steps. The pages are whole after the first, so a reply need not wait for the
 * second, which may ask the server and the peers. It must follow whatever the first returns. */
int load_begin(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch);
void load_finish(struct borrower *borrower, struct load *load, void *scratch);

/* fs/io/read.h: answers the kernel's reads: from the pool where it can, else from the backing
 * file, and ahead of need for streams.
 * Threads: any, and any number of reads on one source at once. */
#pragma once

#include <fuse_lowlevel.h>

#include "cache/borrower/borrower.h"

struct reader;

/* An open file, as reads see it. */
struct source {
	struct handle *handle;
	struct cached_file *file;
	atomic_bool read_ahead;
};

int reader_create(struct borrower *borrower, struct counters *counters, struct reader **out,
		  struct error *why);
void reader_destroy(struct reader *reader); /* after the loop has stopped; accepts NULL */

/* Frees idle buffers. One thread, every second or at the time that it returns. */
uint64_t reader_tidy(struct reader *reader);

struct read_request {
	fuse_req_t request;
	struct source *source;
	uint64_t offset;
	size_t size;
	bool direct;  /* a program's own O_DIRECT read, which bypasses the pool */
	bool guarded; /* it fills pages, so may end early only where the kernel expects it to */

	unsigned hits; /* the pages that the pool served */
	uint64_t end;  /* of the file, if that was met */
};

/* Replies to a READ. Returns false, and does not, if a guarded one may not end where it would. */
bool reader_read(struct reader *reader, struct read_request *read);

/* Waits until nothing is being read ahead from the source. Call it after its last read has
 * returned, and before its handle ends. */
void reader_release(struct reader *reader, struct source *source);

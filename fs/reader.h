/* fs/reader.h: answers the kernel's reads: from the pool where it can, else from the backing file,
 * and ahead of need for streams.
 * Threads: any, and any number of reads on one source at once. */
#pragma once

#include <fuse_lowlevel.h>

#include "cache/borrower.h"

struct reader;

/* An open file, as reads see it. Its owner sets the first three fields and zeroes the rest. */
struct source {
	int fd;	       /* readable, and O_DIRECT if the backing store allows it */
	bool buffered; /* it is not O_DIRECT, so the backing file's copy is dropped after a read */
	struct cached_file *file;
	atomic_bool read_ahead;
};

int reader_create(struct borrower *borrower, struct counters *counters, struct reader **out,
		  struct error *why);
void reader_destroy(struct reader *reader); /* after the loop has stopped; accepts NULL */

/* Frees idle buffers. One thread, every second or at the time that it returns. */
uint64_t reader_tidy(struct reader *reader);

/* Replies to a READ. `file_size` is the size last told to the kernel, or one that has grown since.
 * `direct` is a program's own O_DIRECT read, which bypasses the pool. Returns the pages that the
 * pool served. */
unsigned reader_read(struct reader *reader, fuse_req_t request, struct source *source,
		     uint64_t offset, size_t size, uint64_t file_size, bool direct);

/* Waits until nothing is being read ahead from the source. Call it after its last read has
 * returned, and before closing its fd or detaching its file. */
void reader_release(struct reader *reader, struct source *source);

/* fs/io/read.h: answers the kernel's READs: from the pool where it can, else from the backing file.
 * Threads: any, and any number of reads of one handle at once. */
#pragma once

#include "fs/fuse/protocol.h"
#include "fs/io/readahead.h"

struct read {
	enum read_state {
		READ_NEW,
		READ_FETCHED, /* along with others (fs/request/batch.h), into its own load */
		READ_LOADED,  /* its bytes are in the pieces */
		READ_SHORT,   /* the file ended early, and the kernel must be told first */
		READ_ANSWERED,
	} state;

	struct handle *handle;
	uint64_t unique, offset;
	size_t size;
	pid_t thread;
	bool direct;  /* a program's own O_DIRECT read, which bypasses the pool */
	bool checks_end; /* it fills pages, so may end early only where the kernel expects it to */

	/* A read through the pool is put together from windows that were read ahead, and a load. */
	struct read_request request;
	struct load own;
	unsigned piece_count;
	struct read_piece {
		struct load *load;
		uint64_t first;
		unsigned count;
	} pieces[FILL_PAGES_MAX / WINDOW_PAGES + 2];

	unsigned hits; /* the pages that the pool served */
	uint64_t end;  /* of its bytes in the file */
};

void read_init(struct read *read, struct handle *handle, const struct kernel_message *message);

/* Takes a NEW or FETCHED read to its end, and replies. */
void read_serve(struct read *read);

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
	bool direct;	 /* the program opened the file with O_DIRECT */
	bool uncached;	 /* its bytes go straight to a program */
	bool checks_end; /* it fills pages, so may end early only where the kernel expects it to */

	/* A read through the pool is put together from windows, and loads of its own. It takes a
	 * second of those only if it starts within a page, and so has one more than a fill. */
	struct read_request request;
	struct load own[2];
	unsigned piece_count;
	struct read_piece {
		struct load *load;
		struct span bytes;
	} pieces[FILL_PAGES_MAX / WINDOW_PAGES_LEAST + 4];

	struct read_buffer buffer;
	struct large_read large; /* if it has any pages */

	unsigned hits; /* the pages that the pool served */
	uint64_t end;  /* of its bytes in the file */
};

void read_init(struct read *read, struct handle *handle, const struct kernel_message *message);

/* Takes a NEW or FETCHED read to its end, and replies. */
void read_serve(struct read *read);

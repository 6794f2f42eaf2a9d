/* fs/io/read_buffer.h: the buffers of one read. They are mapped whole and take RAM only as far as
 * they have been used. Touching new ones costs as much as the read, so spares are kept while in
 * demand. Threads: any. Its lock is a leaf. */
#pragma once

#include "cache/borrower/fill.h"

enum { READ_BUFFER_PAGES = FILL_PAGES_MAX + 2 }; /* a direct read is rounded outward at both ends */

struct read_buffer {
	uint8_t pages[READ_BUFFER_PAGES * PAGE_BYTES];

	struct list link; /* among the large ones in use */
	const void *file;
	size_t pages_used;
	uint64_t taken_at;
};

struct read_buffers *read_buffers_create(void);		 /* NULL without memory */
void read_buffers_destroy(struct read_buffers *buffers); /* accepts NULL */

/* NULL without memory, or for too many pages. A large read waits while many others are running. */
struct read_buffer *read_buffer_take(struct read_buffers *buffers, const void *file, size_t pages);
void read_buffer_return(struct read_buffers *buffers,
			struct read_buffer *buffer); /* accepts NULL */

/* Frees the spares that no one has needed lately, and returns when to look again. One thread. */
uint64_t read_buffers_trim(struct read_buffers *buffers, uint64_t now);

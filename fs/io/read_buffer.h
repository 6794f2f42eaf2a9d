/* fs/io/read_buffer.h: the memory that reads and windows are loaded into. It is mapped in slabs,
 * which take RAM only as far as they have been used. Touching new memory costs as much as a read,
 * so a slab is kept while it is in demand.
 * Threads: any. Processors have slabs of their own, and the locks are leaves. */
#pragma once

#include "base/list.h"

/* All zeros is no buffer. */
struct read_buffer {
	uint8_t *bytes; /* aligned to a page */
	struct slab *slab;
	uint64_t units;
};

/* `memory` is all that the daemon may use. NULL without memory. */
struct read_buffers *read_buffers_create(uint64_t memory);
void read_buffers_destroy(struct read_buffers *buffers); /* accepts NULL */

/* Takes up to 4 MiB, and never waits. False without memory. */
bool read_buffer_take(struct read_buffers *buffers, size_t bytes, struct read_buffer *out);
void read_buffer_return(struct read_buffer *buffer); /* leaves no buffer, and accepts that */

/* Frees the slabs that no one has needed lately, and returns when to look again. One thread. */
uint64_t read_buffers_trim(struct read_buffers *buffers, uint64_t now);

struct large_read {
	struct list link;
	const void *file;
	size_t pages;
	uint64_t began_at;
};

/* Waits while other large reads have taken their share of the memory. */
void large_read_begin(struct read_buffers *buffers, struct large_read *read, const void *file,
		      size_t pages);
void large_read_end(struct read_buffers *buffers, struct large_read *read);

/* fs/io/load.h: a fill (cache/borrower/fill.h) whose store is an open file.
 * Threads: any; a load is one thread's. */
#pragma once

#include "cache/borrower/fill.h"
#include "fs/io/handle.h"

struct load {
	struct fill fill;
	struct handle *handle;
	struct descriptor *file; /* what it has read from, in use until the stamp is confirmed */
};

/* Leaves the fill idle. */
void load_init(struct load *load, struct handle *handle, uint64_t first, unsigned count,
	       uint8_t *pages);

/* It is for a program's read, so it may pass the pool by if it is large or is part of a stream. */
void load_note_reader(struct load *load, bool in_stream);

/* Reads into an aligned buffer until it is full or the file ends: the bytes read, or -errno. */
ssize_t load_past_pool(struct handle *handle, void *buffer, size_t size, uint64_t offset);

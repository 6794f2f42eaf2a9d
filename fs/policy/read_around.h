/* fs/policy/read_around.h: decides whether all of an open file is being read, though not in order,
 * as a mapped checkpoint is, and which parts are still to come.
 *
 * A checkpoint's loader reads each tensor through before it jumps, and so gives itself away early.
 * Reads that only jump, as a database's do, must cover half of the file without a pause.
 * Threads: the owner locks. Pure, but for its memory. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct read_around {
	uint64_t pages, fault_pages, parts;
	uint64_t unasked; /* parts */

	/* Since the last pause. */
	struct read_burst {
		uint64_t at;
		uint64_t pages, onward_pages; /* the second went on from an earlier fault */
		unsigned jumps;
		bool dense;
	} burst;

	uint64_t *read;	  /* a bit for each part */
	uint64_t asked[]; /* by a read, or ahead of one */
};

/* Whether it is worth following a file of this size for a job with this much RAM. */
bool read_around_suits(uint64_t file_bytes, uint64_t ram_bytes);

/* One fault may bring `fault_pages`. For free(); NULL without memory. */
struct read_around *read_around_create(uint64_t pages, uint64_t fault_pages);

/* Notes a read, and returns whether to fetch all around it. */
bool read_around_note_read(struct read_around *around, uint64_t first, uint64_t end, uint64_t now);
void read_around_note_asked(struct read_around *around, uint64_t first, uint64_t end);

/* Where pages that the kernel has already begin, from `first` on; or else `end`. */
uint64_t read_around_unread_until(const struct read_around *around, uint64_t first, uint64_t end);

/* Moves `first` up to the next page that no one has asked for, and returns how many such follow, up
 * to `most`. 0 if there is none. */
unsigned read_around_next(const struct read_around *around, uint64_t *first, unsigned most);

/* How many pages may be held that are far from any read: the most that a wrong guess can waste. */
uint64_t read_around_allowance(const struct read_around *around);

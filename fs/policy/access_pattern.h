/* fs/policy/access_pattern.h: tells how a program uses one open file, from the READs that it
 * causes.
 *
 * A direct READ has the program's own size. Those that fill the page cache hide it, and leave two
 * signs: the kernel's first window grows with the first request, and the thread's counts of system
 * calls and faults move.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>

#include "base/util.h"

/* Less, and a round trip for each piece costs more than the page cache does. */
#define LARGE_PIECE_BYTES (32 * KIB)

enum access_pattern {
	ACCESS_UNKNOWN,	     /* too little has been read to tell */
	ACCESS_SCATTERED,    /* here and there */
	ACCESS_SMALL_PIECES, /* in order */
	ACCESS_LARGE_PIECES, /* in order, or whole */
	ACCESS_MAPPED,	     /* most of it, by faults in any order */
};

/* What a thread has done so far, to all files. */
struct thread_io {
	uint64_t bytes, calls; /* of read and its like */
	uint64_t major_faults;
};

/* It starts as zeros. */
struct access_tally {
	uint64_t paged_bytes;	      /* that filled the page cache */
	uint64_t direct_bytes, calls; /* that did not, and in how many READs */
	uint64_t jumps, end;
	enum access_pattern paged_by; /* the best guess at what causes the paged READs */
};

static inline uint64_t access_bytes(const struct access_tally *tally)
{
	return tally->paged_bytes + tally->direct_bytes;
}

void access_note(struct access_tally *tally, uint64_t offset, uint64_t length, bool paged,
		 uint64_t file_size);

/* `before` is from the first READ. */
void access_note_thread(struct access_tally *tally, struct thread_io before, struct thread_io now);

/* How many bytes it takes to tell. */
uint64_t access_enough(uint64_t file_size);

enum access_pattern access_pattern_of(const struct access_tally *tally, uint64_t file_size);

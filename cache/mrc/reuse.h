/* cache/mrc/reuse.h: the miss-ratio curve of an LRU pool, for every size at once, from the reuse
 * distance of each read: the number of other pages read since the same page last was. A first touch
 * is a miss at every size.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The working set is the smallest pool in which this share of the rereads hit. */
#define WORKING_SET_SHARE 0.99

struct reuse;

/* Follows every page, up to LRU_STACK_ROOM_MAX, in 25 to 60 bytes each. NULL without memory. */
struct reuse *reuse_create_exact(uint32_t pages_max);

/* Takes under 1 MB, all of it at once, for any number of pages. NULL without memory. */
struct reuse *reuse_create_sampled(void);

void reuse_destroy(struct reuse *reuse); /* accepts NULL */

/* Only an exact one fails: with -ENOSPC once it has `pages_max` pages, or -ENOMEM. The read is then
 * not counted. */
int reuse_read(struct reuse *reuse, uint64_t page);

struct reuse_summary {
	uint64_t reads, first_touches;
	uint64_t working_set; /* 0 if no page was read twice */
	size_t bytes;
	bool exact;
};

struct reuse_summary reuse_summary(const struct reuse *reuse);

/* The misses of a pool of each size. The sizes must not fall. */
void reuse_misses(const struct reuse *reuse, const uint64_t *pages, unsigned count, double *misses);

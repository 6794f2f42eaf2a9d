/* cache/policy/hot_extents.h: notices the extents of a home that many nodes are reading at the same
 * time. Pure, and of fixed size. Threads: the owner locks. */
#pragma once

#include <stdint.h>

#include "base/clock.h"

enum { HOT_EXTENTS = 1024, HOT_READERS = 3, HITS_PER_COPY = 16 };

#define HOT_FOR (2 * SECOND)

/* All zeros has seen nothing. */
struct hot_extents {
	uint64_t readers[2], period_ends; /* of the whole home: in this period and the one before */
	struct hot_extent {
		uint64_t extent, until;
		uint64_t readers; /* a bit for each; two that share one here differ in other extents
				   */
		uint64_t pages;	  /* a bit for each that has hit */
		uint64_t hits;	  /* of pages */
	} extents[HOT_EXTENTS];
};

/* Notes a get, with a bit for each page that hit, and returns how many copies the extent deserves:
 * 1 or more. */
unsigned hot_extents_note(struct hot_extents *hot, uint64_t extent, uint64_t hits, uint64_t reader,
			  uint64_t now);

unsigned hot_extents_readers(const struct hot_extents *hot,
			     uint64_t now); /* about how many there lately were */

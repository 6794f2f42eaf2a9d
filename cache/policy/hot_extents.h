/* cache/policy/hot_extents.h: decides how many replicas an extent deserves, from how many nodes are
 * reading it and how often. A home calls it for each shared get. Its size is fixed.
 * Threads: the owner locks. */
#pragma once

#include "base/clock.h"
#include "cache/policy/recent_readers.h"

enum { HOT_EXTENTS = 1024, HOT_READERS = 3, HITS_PER_COPY = 16 };

#define HOT_FOR (2 * SECOND)

/* All zeros has seen nothing. */
struct hot_extents {
	struct recent_readers readers; /* of the whole home */
	struct hot_extent {
		uint64_t extent, until;
		uint64_t readers; /* a bit for each, chosen anew for each extent */
		uint64_t pages;	  /* a bit for each that has hit */
		uint64_t hits;	  /* of pages */
	} extents[HOT_EXTENTS];
};

/* Notes a get, with a bit for each page that hit, and returns how many copies the extent deserves:
 * 1 or more. */
unsigned hot_extents_note(struct hot_extents *hot, uint64_t extent, uint64_t hits, uint64_t reader,
			  uint64_t now);

/* About how many nodes have lately read from the home. */
unsigned hot_extents_readers(const struct hot_extents *hot, uint64_t now);

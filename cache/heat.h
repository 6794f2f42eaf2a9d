/* cache/heat.h: notices the extents of a home that many nodes are reading at the same time. Pure,
 * and of fixed size. Threads: the owner locks. */
#pragma once

#include <stdint.h>

#include "base/clock.h"

enum { HEAT_EXTENTS = 1024, READERS_PER_COPY = 8 };

#define HEAT_LASTS (2 * SECOND)

/* All zeros has seen nothing. */
struct heat {
	struct extent_heat {
		uint64_t extent, until;
		uint64_t readers; /* a bit for each, by hash */
		uint64_t pages;	  /* a bit for each that was read */
		uint64_t reads;	  /* of pages */
	} extents[HEAT_EXTENTS];
};

/* Notes a read of some pages, and returns how many copies the extent deserves: 1 or more. */
unsigned heat_note(struct heat *heat, uint64_t extent, uint64_t pages, uint64_t reader,
		   uint64_t now);

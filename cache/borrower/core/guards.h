/* cache/borrower/core/guards.h: range guards, and what both pools do with the fill that holds one.
 * Reads and changes of a file hold a guard for their range. One that overlaps a change is
 * invalidated, and then neither reads from the pool nor adds to it. */
#pragma once

#include "cache/borrower/core/state.h"
#include "cache/borrower/fill.h"

/* This and fill_open need only the lock of the file's shard. */
void range_guard_open(struct range_guard *guard, struct cached_file *file, uint64_t first,
		      uint64_t end, bool changes);
void range_guard_close(struct borrower *borrower, struct range_guard *guard); /* with no lock */

/* Makes it FETCHED, with no hit. It gets no guard if its pages cannot be pooled. */
void fill_open(struct fill *fill);

/* Without the lock. Reads `count` of its pages from the store, from its page `first` on. Returns
 * how many the file had, or -errno. */
int fill_read(struct fill *fill, unsigned first, unsigned count, uint64_t *took);

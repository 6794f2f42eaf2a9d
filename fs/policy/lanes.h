/* fs/policy/lanes.h: shares the threads among requests, so that those which are stuck never take
 * them all.
 *
 * Requests of one kind for one file are a lane. So are those of one kind for one store, and the
 * lookups in one directory. A lane may grow only while it is small beside the threads that are
 * still free, as a switch shares its buffer among ports. So one stuck file takes a third, a
 * directory half, a store four fifths, and each further one less. The rest wait in their lane's
 * queue, and hold no thread. Kinds are kept apart because one may wait for another, as an open does
 * for a READ's page.
 * Threads: the owner locks. Pure, but for its memory. */
#pragma once

#include "base/list.h"
#include "base/table.h"

struct lanes {
	unsigned threads, taken;
	struct table table;
	struct list waiting; /* files' lanes that have a queue */
};

struct lane_entry {
	uint64_t file_key, store_key;
	uint64_t directory_key; /* or 0 */
	uint64_t order; /* if not 0, the file's lane takes one at a time, the lowest first */

	struct lane *file, *directory, *store;
	struct list link;
};

int lanes_init(struct lanes *lanes, unsigned threads);
void lanes_destroy(struct lanes *lanes);

/* Joins the queue. False without memory. */
bool lanes_join(struct lanes *lanes, struct lane_entry *entry);

/* Each takes an entry out of its queue, for a thread, if there is room for it now: this one, or the
 * one that is next. `ordered` says whether one that has an order may be next. */
bool lanes_admit(struct lanes *lanes, struct lane_entry *entry);
struct lane_entry *lanes_next(struct lanes *lanes, bool ordered);
bool lanes_have_next(const struct lanes *lanes, bool ordered);

/* Gives up a thread, or a place in the queue. */
void lanes_leave(struct lanes *lanes, struct lane_entry *entry);

/* Hands a place in the queue on to a copy of the entry. */
void lanes_replace(struct lane_entry *entry, struct lane_entry *copy);

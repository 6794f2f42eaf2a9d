/* cache/mrc/lru_stack.h: an LRU stack that tells how deep a key lay, in O(log n). It takes 17 bytes
 * for each key that it has room for. Pure. Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define RECENCY_NEW UINT32_MAX
enum { RECENCY_ROOM_MAX = 1 << 28 };

/* All zeros has room for nothing. */
struct recency {
	uint32_t count, room; /* for the owner to read */
	uint32_t cell_count, word_count;
	uint32_t clock;
	struct recency_cell *cells; /* a hash table of each key's last time */
	uint64_t *words;	    /* a bit for each time that is some key's last */
	uint32_t *tree;		    /* a Fenwick tree of the bits set in each word */
};

/* Makes room for this many keys, keeping those that it has. -ENOMEM leaves it as it was. */
int recency_grow(struct recency *recency, uint32_t room);
void recency_destroy(struct recency *recency);
size_t recency_bytes(const struct recency *recency);

/* Puts the key on top, and returns how many others were above it, or RECENCY_NEW. Needs room for
 * one more. */
uint32_t recency_touch(struct recency *recency, uint64_t key);

/* Forgets all but the top `depth` keys, and any above `limit`. O(room). */
void recency_keep(struct recency *recency, uint32_t depth, uint64_t limit);

/* cache/mrc/lru_stack.h: an LRU stack that tells how deep a key lay, in O(log n). It takes 17 bytes
 * for each key that it has room for.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LRU_STACK_NEW UINT32_MAX
enum { LRU_STACK_ROOM_MAX = 1 << 28 };

/* All zeros has room for nothing. */
struct lru_stack {
	uint32_t count, room; /* for the owner to read */
	uint32_t cell_count, word_count;
	uint32_t clock;
	struct lru_stack_cell *cells; /* a hash table of each key's last time */
	uint64_t *words;	      /* a bit for each time that is some key's last */
	uint32_t *tree;		      /* a Fenwick tree of the bits set in each word */
};

/* Makes room for this many keys, keeping those that it has. -ENOMEM leaves it as it was. */
int lru_stack_grow(struct lru_stack *stack, uint32_t room);
void lru_stack_destroy(struct lru_stack *stack);
size_t lru_stack_bytes(const struct lru_stack *stack);

/* Puts the key on top, and returns how many others were above it, or LRU_STACK_NEW. Needs room for
 * one more. */
uint32_t lru_stack_touch(struct lru_stack *stack, uint64_t key);

/* Forgets all but the top `depth` keys, and any above `limit`. O(room). */
void lru_stack_keep(struct lru_stack *stack, uint32_t depth, uint64_t limit);

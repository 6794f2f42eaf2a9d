/* base/queue.h: a first-in, first-out queue of small items, in blocks, so that its memory follows
 * its length and growth never copies an item.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct queue {
	char **blocks; /* a ring */
	size_t ring_size, first_block, block_count;
	size_t item_bytes;
	size_t head; /* the oldest item's position in the first block */
	size_t length;
};

void queue_init(struct queue *queue, size_t item_bytes); /* a power of two, up to 4,096 */
void queue_clear(struct queue *queue);			 /* frees all; it stays usable */
bool queue_push(struct queue *queue, const void *item);	 /* false without memory */
void *queue_at(const struct queue *queue, size_t index); /* 0 is the oldest */
void queue_pop(struct queue *queue);

/* Pushes an array of items, and returns how many there was memory for. */
size_t queue_push_all(struct queue *queue, const void *items, size_t count);

/* Pops up to `most` items into an array, and returns how many. */
size_t queue_take(struct queue *queue, void *items, size_t most);

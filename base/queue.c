#include "base/queue.h"

#include <stdlib.h>
#include <string.h>

#include "base/util.h"

enum { BLOCK_BYTES = 4096 };

static char **block_at(const struct queue *queue, size_t index)
{
	return &queue->blocks[(queue->first_block + index) & (queue->ring_size - 1)];
}

void queue_init(struct queue *queue, size_t item_bytes)
{
	*queue = (struct queue){ .item_bytes = item_bytes };
}

void queue_clear(struct queue *queue)
{
	for (size_t i = 0; i < queue->block_count; i++)
		free(*block_at(queue, i));
	free(queue->blocks);
	queue_init(queue, queue->item_bytes);
}

static bool grow_ring(struct queue *queue)
{
	size_t size = queue->ring_size ? queue->ring_size * 2 : 4;
	char **blocks = calloc(size, sizeof(*blocks));
	if (!blocks)
		return false;
	for (size_t i = 0; i < queue->block_count; i++)
		blocks[i] = *block_at(queue, i);
	free(queue->blocks);
	queue->blocks = blocks;
	queue->ring_size = size;
	queue->first_block = 0;
	return true;
}

bool queue_push(struct queue *queue, const void *item)
{
	if ((queue->head + queue->length) * queue->item_bytes == queue->block_count * BLOCK_BYTES) {
		if (queue->block_count == queue->ring_size && !grow_ring(queue))
			return false;
		char *block = malloc(BLOCK_BYTES);
		if (!block)
			return false;
		*block_at(queue, queue->block_count++) = block;
	}
	memcpy(queue_at(queue, queue->length++), item, queue->item_bytes);
	return true;
}

size_t queue_push_all(struct queue *queue, const void *items, size_t count)
{
	size_t size = queue->item_bytes, done = 0;
	while (done < count && queue_push(queue, (const char *)items + done * size)) {
		size_t room = queue->block_count * BLOCK_BYTES / size - queue->head - queue->length;
		done++;
		size_t more = min_u64(room, count - done);
		if (more)
			memcpy(queue_at(queue, queue->length), (const char *)items + done * size,
			       more * size);
		queue->length += more;
		done += more;
	}
	return done;
}

void *queue_at(const struct queue *queue, size_t index)
{
	size_t offset = (queue->head + index) * queue->item_bytes;
	return *block_at(queue, offset / BLOCK_BYTES) + offset % BLOCK_BYTES;
}

void queue_pop(struct queue *queue)
{
	queue->length--;
	if (++queue->head * queue->item_bytes < BLOCK_BYTES)
		return;
	free(*block_at(queue, 0));
	queue->first_block++;
	queue->block_count--;
	queue->head = 0;
}

size_t queue_take(struct queue *queue, void *items, size_t most)
{
	size_t count = 0;
	for (; count < most && queue->length; count++) {
		memcpy((char *)items + count * queue->item_bytes, queue_at(queue, 0),
		       queue->item_bytes);
		queue_pop(queue);
	}
	return count;
}

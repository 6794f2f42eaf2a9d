#include "tests/replay/s3fifo.h"

#include <stdlib.h>

#include "base/list.h"

enum s3fifo_queue { NOWHERE, SMALL, MAIN, GHOST, QUEUES };

struct s3fifo_entry {
	struct list link;
	enum s3fifo_queue queue;
	unsigned hits;
};

struct s3fifo {
	uint32_t slots;
	struct s3fifo_entry *entries;
	struct list queues[QUEUES];
	uint32_t lengths[QUEUES];
};

struct s3fifo *s3fifo_create(uint32_t slots, uint32_t pages)
{
	struct s3fifo *cache = allocate(1, sizeof(*cache));
	cache->slots = slots;
	cache->entries = allocate(pages, sizeof(*cache->entries));
	for (unsigned queue = 0; queue < QUEUES; queue++)
		list_init(&cache->queues[queue]);
	return cache;
}

void s3fifo_destroy(struct s3fifo *cache)
{
	free(cache->entries);
	free(cache);
}

static void move(struct s3fifo *cache, struct s3fifo_entry *entry, enum s3fifo_queue queue,
		 unsigned hits)
{
	if (entry->queue != NOWHERE) {
		list_remove(&entry->link);
		cache->lengths[entry->queue]--;
	}
	*entry = (struct s3fifo_entry){ .queue = queue, .hits = hits };
	if (queue != NOWHERE) {
		list_append(&cache->queues[queue], &entry->link);
		cache->lengths[queue]++;
	}
}

static struct s3fifo_entry *oldest(struct s3fifo *cache, enum s3fifo_queue queue)
{
	return list_first(&cache->queues[queue], struct s3fifo_entry, link);
}

static bool is_held(const struct s3fifo_entry *entry)
{
	return entry->queue == SMALL || entry->queue == MAIN;
}

bool s3fifo_get(struct s3fifo *cache, uint32_t page, bool take_back)
{
	struct s3fifo_entry *entry = &cache->entries[page];
	if (!is_held(entry))
		return false;
	entry->hits += entry->hits < 3;
	if (take_back)
		move(cache, entry, GHOST, 0);
	return true;
}

void s3fifo_offer(struct s3fifo *cache, uint32_t page)
{
	struct s3fifo_entry *offered = &cache->entries[page];
	if (is_held(offered))
		return;
	while (cache->lengths[SMALL] + cache->lengths[MAIN] >= cache->slots) {
		if (cache->lengths[SMALL] > cache->slots / 10) {
			struct s3fifo_entry *entry = oldest(cache, SMALL);
			move(cache, entry, entry->hits > 1 ? MAIN : GHOST, 0);
		} else {
			struct s3fifo_entry *entry = oldest(cache, MAIN);
			move(cache, entry, entry->hits ? MAIN : NOWHERE,
			     entry->hits - !!entry->hits);
		}
	}
	move(cache, offered, offered->queue == GHOST ? MAIN : SMALL, 0);
	while (cache->lengths[GHOST] > cache->slots)
		move(cache, oldest(cache, GHOST), NOWHERE, 0);
}

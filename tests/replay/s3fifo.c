#include "tests/replay/s3fifo.h"

#include <stdlib.h>

#include "base/list.h"

enum place { NOWHERE, SMALL, MAIN, GHOST, PLACES };

struct entry {
	struct list link;
	enum place place;
	unsigned hits;
};

struct s3fifo {
	uint32_t slots;
	struct entry *entries;
	struct list queues[PLACES];
	uint32_t lengths[PLACES];
};

struct s3fifo *s3fifo_create(uint32_t slots, uint32_t pages)
{
	struct s3fifo *cache = allocate(1, sizeof(*cache));
	cache->slots = slots;
	cache->entries = allocate(pages, sizeof(*cache->entries));
	for (unsigned place = 0; place < PLACES; place++)
		list_init(&cache->queues[place]);
	return cache;
}

void s3fifo_destroy(struct s3fifo *cache)
{
	free(cache->entries);
	free(cache);
}

static void move(struct s3fifo *cache, struct entry *entry, enum place place, unsigned hits)
{
	if (entry->place != NOWHERE) {
		list_remove(&entry->link);
		cache->lengths[entry->place]--;
	}
	*entry = (struct entry){ .place = place, .hits = hits };
	if (place != NOWHERE) {
		list_append(&cache->queues[place], &entry->link);
		cache->lengths[place]++;
	}
}

static struct entry *oldest(struct s3fifo *cache, enum place place)
{
	return list_first(&cache->queues[place], struct entry, link);
}

static bool is_held(const struct entry *entry)
{
	return entry->place == SMALL || entry->place == MAIN;
}

bool s3fifo_get(struct s3fifo *cache, uint32_t page, bool take_back)
{
	struct entry *entry = &cache->entries[page];
	if (!is_held(entry))
		return false;
	entry->hits += entry->hits < 3;
	if (take_back)
		move(cache, entry, GHOST, 0);
	return true;
}

void s3fifo_offer(struct s3fifo *cache, uint32_t page)
{
	struct entry *offered = &cache->entries[page];
	if (is_held(offered))
		return;
	while (cache->lengths[SMALL] + cache->lengths[MAIN] >= cache->slots) {
		if (cache->lengths[SMALL] > cache->slots / 10) {
			struct entry *entry = oldest(cache, SMALL);
			move(cache, entry, entry->hits > 1 ? MAIN : GHOST, 0);
		} else {
			struct entry *entry = oldest(cache, MAIN);
			move(cache, entry, entry->hits ? MAIN : NOWHERE,
			     entry->hits - !!entry->hits);
		}
	}
	move(cache, offered, offered->place == GHOST ? MAIN : SMALL, 0);
	while (cache->lengths[GHOST] > cache->slots)
		move(cache, oldest(cache, GHOST), NOWHERE, 0);
}

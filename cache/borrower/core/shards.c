#include "cache/borrower/core/shards.h"

#include <errno.h>
#include <stdlib.h>

int shards_init(struct shards *shards, unsigned processors, uint64_t byte_limit)
{
	unsigned count = 2;
	while (count < 2 * processors && count < SHARDS_MAX)
		count *= 2;
	shards->budget = (struct catalog_budget){ .byte_limit = byte_limit, .shards = count };
	shards->at = calloc(count, sizeof(*shards->at));
	if (!shards->at)
		return -ENOMEM;
	while (shards->count < count) {
		struct shard *shard = &shards->at[shards->count++];
		thread_init_lock(&shard->lock);
		queue_init(&shard->discards, sizeof(uint64_t));
		if (catalog_init(&shard->catalog, &shards->budget))
			return -ENOMEM;
	}
	return 0;
}

void shards_destroy(struct shards *shards)
{
	for (unsigned i = 0; i < shards->count; i++) {
		catalog_destroy(&shards->at[i].catalog);
		queue_clear(&shards->at[i].discards);
		pthread_mutex_destroy(&shards->at[i].lock);
	}
	free(shards->at);
}

uint64_t shards_entries(const struct shards *shards)
{
	uint64_t entries = 0;
	for (unsigned i = 0; i < shards->count; i++)
		entries += shards->at[i].catalog.entries;
	return entries;
}

struct shard *shards_draw(const struct shards *shards, uint64_t *random)
{
	uint64_t drawn = random_next(random) % (shards_entries(shards) ?: 1);
	struct shard *shard = shards->at;
	for (; shard + 1 < shards->at + shards->count; shard++) {
		uint64_t entries = shard->catalog.entries;
		if (drawn < entries)
			break;
		drawn -= entries;
	}
	return shard;
}

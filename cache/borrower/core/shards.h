/* cache/borrower/core/shards.h: the catalog, divided among shards by file. A shard's lock guards
 * its files, their entries and range guards, and the runs that are followed in them. It may be
 * taken under the borrower's lock, and never under another shard's. */
#pragma once

#include "base/queue.h"
#include "cache/borrower/core/catalog.h"

enum { SHARDS_MAX = 64 };

struct shard {
	pthread_mutex_t lock;
	struct catalog catalog;
	struct queue discards; /* page names: how far each retired file has been gone through */
	char gap[CACHE_LINE_BYTES];
};

struct shards {
	struct shard *at;
	unsigned count;
	char gap[CACHE_LINE_BYTES];
	struct catalog_budget budget;
};

/* Destroy them whether or not this succeeded. */
int shards_init(struct shards *shards, unsigned processors, uint64_t byte_limit);
void shards_destroy(struct shards *shards);

uint64_t shards_entries(const struct shards *shards);

/* One of them, at odds that follow its entries. */
struct shard *shards_draw(const struct shards *shards, uint64_t *random);

static inline struct shard *shard_of(const struct shards *shards, uint64_t name)
{
	return &shards->at[name >> INDEX_BITS & (shards->count - 1)];
}

static inline struct catalog *shard_lock(struct shard *shard)
{
	pthread_mutex_lock(&shard->lock);
	return &shard->catalog;
}

static inline void catalog_unlock(struct catalog *catalog)
{
	pthread_mutex_unlock(&container_of(catalog, struct shard, catalog)->lock);
}

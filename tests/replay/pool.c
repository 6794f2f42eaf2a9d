#include "tests/replay/pool.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "cache/policy/replace.h"
#include "tests/replay/s3fifo.h"

struct pool {
	bool keeps;
	struct s3fifo *s3fifo; /* if set, it stands in for all the rest */
	struct replace *replace;
	struct replace_node *nodes;
	uint32_t *slot_of, *page_in;
	uint32_t *free_slots, free_count;
};

struct pool *pool_create(enum policy policy, uint32_t slots, uint32_t pages, uint64_t seed)
{
	static const enum replace_policy shipped[POLICY_COUNT] = {
		[POLICY_AUTO] = REPLACE_AUTO, [POLICY_LRU] = REPLACE_LRU,
		[POLICY_MRU] = REPLACE_MRU,   [POLICY_RANDOM] = REPLACE_RANDOM,
		[POLICY_KEEP] = REPLACE_LRU,  [POLICY_S3FIFO] = REPLACE_LRU,
	};
	struct pool *pool = allocate(1, sizeof(*pool));
	pool->keeps = policy == POLICY_KEEP;
	if (policy == POLICY_S3FIFO)
		pool->s3fifo = s3fifo_create(slots, pages);
	pool->nodes = allocate(slots, sizeof(*pool->nodes));
	pool->replace = replace_create(shipped[policy], pool->nodes, seed);
	if (!pool->replace)
		errx(1, "out of memory");
	pool->slot_of = allocate(pages, sizeof(uint32_t));
	memset(pool->slot_of, 0xff, pages * sizeof(uint32_t));
	pool->page_in = allocate(slots, sizeof(uint32_t));
	pool->free_slots = allocate(slots, sizeof(uint32_t));
	for (; pool->free_count < slots; pool->free_count++)
		pool->free_slots[pool->free_count] = pool->free_count;
	return pool;
}

void pool_destroy(struct pool *pool)
{
	if (pool->s3fifo)
		s3fifo_destroy(pool->s3fifo);
	replace_destroy(pool->replace);
	free(pool->nodes);
	free(pool->slot_of);
	free(pool->page_in);
	free(pool->free_slots);
	free(pool);
}

static void release(struct pool *pool, uint32_t slot)
{
	replace_remove(pool->replace, slot, pool->page_in[slot]);
	pool->slot_of[pool->page_in[slot]] = REPLACE_NONE;
	pool->free_slots[pool->free_count++] = slot;
}

bool pool_get(struct pool *pool, uint32_t page, bool take_back)
{
	if (pool->s3fifo)
		return s3fifo_get(pool->s3fifo, page, take_back);
	uint32_t slot = pool->slot_of[page];
	if (slot == REPLACE_NONE)
		return false;
	replace_hit(pool->replace, slot, page);
	if (take_back)
		release(pool, slot);
	return true;
}

void pool_offer(struct pool *pool, uint32_t page, bool stream)
{
	if (pool->s3fifo) {
		s3fifo_offer(pool->s3fifo, page);
		return;
	}
	if (pool->slot_of[page] != REPLACE_NONE)
		return;
	uint32_t victim = replace_offer(pool->replace, page, stream, !pool->free_count);
	if (victim != REPLACE_NONE && !pool->keeps)
		release(pool, victim);
	if (!pool->free_count)
		return;
	uint32_t slot = pool->free_slots[--pool->free_count];
	pool->slot_of[page] = slot;
	pool->page_in[slot] = page;
	replace_insert(pool->replace, slot, page);
}

void pool_pass(struct pool *pool)
{
	replace_pass(pool->replace, 1);
}

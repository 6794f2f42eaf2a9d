/* tests/replay/pool.h: a lender's pool that holds page numbers, under any of the policies. */
#pragma once

#include "tests/replay/workload.h"

/* The first four are the shipped policies; the others are their rivals. */
enum policy {
	POLICY_AUTO,
	POLICY_LRU,
	POLICY_MRU,
	POLICY_RANDOM,
	POLICY_KEEP, /* never evicts */
	POLICY_S3FIFO,
	POLICY_COUNT
};

struct pool;

struct pool *pool_create(enum policy policy, uint32_t slots, uint32_t pages, uint64_t seed);
void pool_destroy(struct pool *pool);

bool pool_get(struct pool *pool, uint32_t page, bool take_back);
void pool_offer(struct pool *pool, uint32_t page, bool stream);
void pool_pass(struct pool *pool);

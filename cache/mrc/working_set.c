#include "cache/mrc/working_set.h"

#include <string.h>

enum { REREADS_MIN = 16 };

int working_set_init(struct working_set *set)
{
	set->limit = SAMPLE_ALL;
	return lru_stack_grow(&set->stack, WORKING_SET_SAMPLE);
}

void working_set_destroy(struct working_set *set)
{
	lru_stack_destroy(&set->stack);
}

void working_set_use(struct working_set *set, uint64_t hash, bool write)
{
	while (set->stack.count == set->stack.room) {
		set->limit -= set->limit / 8 + 1;
		lru_stack_keep(&set->stack, UINT32_MAX, set->limit);
	}
	uint32_t depth = hash <= set->limit ? lru_stack_touch(&set->stack, hash) : LRU_STACK_NEW;
	if (depth == LRU_STACK_NEW || write)
		return;
	if (set->count == WORKING_SET_REREADS)
		set->in_bucket[set->latest[set->next]]--;
	else
		set->count++;
	set->latest[set->next] = (uint16_t)distance_bucket(depth * sample_weight(set->limit));
	set->in_bucket[set->latest[set->next]]++;
	set->next = (set->next + 1) % WORKING_SET_REREADS;
}

void working_set_shrank(struct working_set *set, uint64_t pages)
{
	if (set->limit == SAMPLE_ALL ||
	    4 * (double)pages > WORKING_SET_SAMPLE * sample_weight(set->limit))
		return;
	lru_stack_keep(&set->stack, 0, 0);
	set->limit = SAMPLE_ALL;
	set->count = set->next = 0;
	memset(set->in_bucket, 0, sizeof(set->in_bucket));
}

uint64_t working_set_pages(const struct working_set *set, double share)
{
	if (set->count < REREADS_MIN)
		return 0;
	uint32_t bucket = 0;
	for (uint32_t hits = 0; hits < share * set->count; bucket++)
		hits += set->in_bucket[bucket];
	return distance_from(bucket);
}

double working_set_share(const struct working_set *set, uint64_t pages)
{
	uint32_t hits = 0;
	for (uint32_t bucket = distance_bucket((double)pages); bucket--;)
		hits += set->in_bucket[bucket];
	return hits ? (double)hits / set->count : 0;
}

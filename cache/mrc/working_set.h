/* cache/mrc/working_set.h: the reuse distances of the latest rereads, from a sample of the pages
 * that is thinned as they grow in number. It takes 92 KB.
 * Threads: the owner locks. */
#pragma once

#include "cache/mrc/lru_stack.h"
#include "cache/mrc/sample.h"

enum { WORKING_SET_SAMPLE = 4096, WORKING_SET_REREADS = 4096 };

struct working_set {
	uint64_t limit; /* of the hashes in the sample; for the owner to read */
	struct lru_stack stack;
	uint32_t count, next;
	uint16_t latest[WORKING_SET_REREADS]; /* a ring of buckets */
	uint16_t in_bucket[DISTANCE_BUCKETS];
};

int working_set_init(struct working_set *set); /* of one that is all zeros */
void working_set_destroy(struct working_set *set);

/* A page was read or written. One that is not in the sample is ignored. */
void working_set_use(struct working_set *set, uint64_t hash, bool write);

/* Starts again if the sample has become too thin for so few pages. */
void working_set_shrank(struct working_set *set, uint64_t pages);

/* The smallest LRU pool in which this share of the rereads hit; 0 if there were too few. */
uint64_t working_set_pages(const struct working_set *set, double share);

/* The share of the rereads that hit in an LRU pool of this size. */
double working_set_share(const struct working_set *set, uint64_t pages);

/* cache/policy/run_hash.h: where a page goes in one of a policy's tables. A few pages in a row are
 * neighbours there, so a stream does not cost a cache miss for each. Longer runs would load the
 * table unevenly, and cost hits. */
#pragma once

#include "base/util.h"

enum { RUN_HASH_PAGES = 16 };

/* Below `size`, which is not 0. */
static inline uint32_t run_hash(uint64_t name, uint32_t size)
{
	uint64_t at = ((mix64(name / RUN_HASH_PAGES) >> 32) * size >> 32) + name % RUN_HASH_PAGES;
	return (uint32_t)(at < size ? at : at % size);
}

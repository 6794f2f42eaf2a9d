#include "cache/policy/hot_extents.h"

#include "base/util.h"

/* One node that reads a page often gains nothing by a copy, nor do many that each read their own
 * part: it takes both several readers and many hits on each page. */
unsigned heat_note(struct heat *heat, uint64_t extent, uint64_t hits, uint64_t reader, uint64_t now)
{
	if (now >= heat->period_ends) {
		heat->readers[1] = now < heat->period_ends + HEAT_LASTS / 2 ? heat->readers[0] : 0;
		heat->readers[0] = 0;
		heat->period_ends = now + HEAT_LASTS / 2;
	}
	/* Two bits each, so that two readers are all but sure to be told apart. */
	heat->readers[0] |= 1ULL << mix64(reader) % 32 | 1ULL << 32 << (mix64(reader) >> 32) % 32;

	struct extent_heat *at = &heat->extents[extent % HEAT_EXTENTS];
	if (at->extent != extent || now >= at->until)
		*at = (struct extent_heat){ .extent = extent, .until = now + HEAT_LASTS };
	at->readers |= 1ULL << mix64(reader + extent) % 64;
	at->pages |= hits;
	at->hits += (unsigned)__builtin_popcountll(hits);

	uint64_t readers = (unsigned)__builtin_popcountll(at->readers);
	if (readers < HOT_READERS || !hits)
		return 1;
	uint64_t passes = at->hits / (unsigned)__builtin_popcountll(at->pages);
	return 1 + (unsigned)min_u64(readers / 2, passes / HITS_PER_COPY);
}

unsigned heat_readers(const struct heat *heat, uint64_t now)
{
	uint64_t bits =
		now < heat->period_ends + HEAT_LASTS / 2 ? heat->readers[0] | heat->readers[1] : 0;
	return ((unsigned)__builtin_popcountll(bits) + 1) / 2;
}

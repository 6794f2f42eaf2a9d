#include "cache/policy/hot_extents.h"

#include "base/util.h"

/* One node that reads a page often gains nothing by a copy, nor do many that each read their own
 * part: it takes both several readers and many hits on each page. */
unsigned hot_extents_note(struct hot_extents *hot, uint64_t extent, uint64_t hits, uint64_t reader,
			  uint64_t now)
{
	/* Two bits each, so that two readers are all but sure to be told apart. */
	recent_readers_add(&hot->readers, mix64(reader) % 32, HOT_FOR / 2, now);
	recent_readers_add(&hot->readers, 32 + (mix64(reader) >> 32) % 32, HOT_FOR / 2, now);

	struct hot_extent *at = &hot->extents[extent % HOT_EXTENTS];
	if (at->extent != extent || now >= at->until)
		*at = (struct hot_extent){ .extent = extent, .until = now + HOT_FOR };
	at->readers |= 1ULL << mix64(reader + extent) % 64;
	at->pages |= hits;
	at->hits += (unsigned)__builtin_popcountll(hits);

	uint64_t readers = (unsigned)__builtin_popcountll(at->readers);
	if (readers < HOT_READERS || !hits)
		return 1;
	uint64_t passes = at->hits / (unsigned)__builtin_popcountll(at->pages);
	return 1 + (unsigned)min_u64(readers / 2, passes / HITS_PER_COPY);
}

unsigned hot_extents_readers(const struct hot_extents *hot, uint64_t now)
{
	if (now >= hot->readers.period_ends + HOT_FOR / 2)
		return 0;
	return (recent_readers_count(&hot->readers) + 1) / 2;
}

#include "cache/heat.h"

#include "base/util.h"

/* One node that reads a page often gains nothing by a copy, nor do many that each read their own
 * part: it takes both several readers and many hits on each page. */
unsigned heat_note(struct heat *heat, uint64_t extent, uint64_t hits, uint64_t reader, uint64_t now)
{
	if (reader != heat->last_reader && heat->last_at && now < heat->last_at + HEAT_LASTS)
		heat->busy_until = now + HEAT_LASTS;
	heat->last_reader = reader;
	heat->last_at = now;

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

#include "cache/heat.h"

#include "base/util.h"

/* One node that reads a page often gains nothing by a copy, nor do many that each read their own
 * part: it takes both many readers and many reads of each page. */
unsigned heat_note(struct heat *heat, uint64_t extent, uint64_t pages, uint64_t reader,
		   uint64_t now)
{
	struct extent_heat *at = &heat->extents[extent % HEAT_EXTENTS];
	if (at->extent != extent || now >= at->until)
		*at = (struct extent_heat){ .extent = extent, .until = now + HEAT_LASTS };
	at->readers |= 1ULL << mix64(reader) % 64;
	at->pages |= pages;
	at->reads += (unsigned)__builtin_popcountll(pages);

	uint64_t readers = (unsigned)__builtin_popcountll(at->readers);
	if (readers < READERS_PER_COPY)
		return 1;
	uint64_t passes = at->reads / (unsigned)__builtin_popcountll(at->pages);
	return 1 + (unsigned)(min_u64(readers, passes) / READERS_PER_COPY);
}

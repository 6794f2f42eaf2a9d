#include "fs/policy/lock_ranges.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "base/util.h"

static void append(struct ranges *ranges, uint64_t first, uint64_t last, int type)
{
	struct range *previous = ranges->count ? &ranges->items[ranges->count - 1] : NULL;
	if (previous && previous->type == type && previous->last + 1 == first)
		previous->last = last;
	else
		ranges->items[ranges->count++] = (struct range){ first, last, type };
}

int ranges_change(const struct ranges *ranges, struct range change, struct ranges *out)
{
	*out = (struct ranges){ .items = malloc((ranges->count + 2) * sizeof(struct range)) };
	if (!out->items)
		return -ENOLCK;

	const struct range *items = ranges->items;
	for (size_t i = 0; i < ranges->count && items[i].first < change.first; i++)
		append(out, items[i].first, min_u64(items[i].last, change.first - 1),
		       items[i].type);
	if (change.type != F_UNLCK)
		append(out, change.first, change.last, change.type);
	for (size_t i = 0; i < ranges->count; i++)
		if (items[i].last > change.last)
			append(out, max_u64(items[i].first, change.last + 1), items[i].last,
			       items[i].type);

	if (out->count <= RANGES_MAX)
		return 0;
	free(out->items);
	return -ENOLCK;
}

const struct range *ranges_conflict(const struct ranges *ranges, struct range wanted)
{
	for (size_t i = 0; i < ranges->count && ranges->items[i].first <= wanted.last; i++) {
		const struct range *held = &ranges->items[i];
		if (held->last >= wanted.first && (held->type == F_WRLCK || wanted.type == F_WRLCK))
			return held;
	}
	return NULL;
}

#include "cache/borrower/core/catalog_block.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

enum { GROUP_PAGES = 16, GROUPS = BLOCK_PAGES / GROUP_PAGES };

static_assert(sizeof(struct entry) == 15, "an entry is most of what a page costs");

static unsigned ones(uint64_t bits)
{
	return (unsigned)__builtin_popcountll(bits);
}

static uint64_t bit(unsigned position)
{
	return (uint64_t)1 << position;
}

static size_t masks_start(size_t capacity)
{
	return (capacity * sizeof(struct entry) + 1) / 2 * 2;
}

static size_t bytes_for(size_t capacity)
{
	return masks_start(capacity) + min_u64(capacity, GROUPS) * sizeof(uint16_t);
}

size_t catalog_block_bytes(const struct catalog_block *extent)
{
	return bytes_for(extent->capacity);
}

static uint16_t *masks_of(const struct catalog_block *extent)
{
	return (void *)((char *)extent->entries + masks_start(extent->capacity));
}

/* Where the group's mask is, or would go. */
static uint16_t *place_of_mask(const struct catalog_block *extent, unsigned group)
{
	return masks_of(extent) + ones(extent->groups & (bit(group) - 1));
}

static unsigned mask_of(const struct catalog_block *extent, unsigned group)
{
	return extent->groups & bit(group) ? *place_of_mask(extent, group) : 0;
}

static void set_mask(struct catalog_block *extent, unsigned group, unsigned mask)
{
	uint16_t *place = place_of_mask(extent, group);
	bool had = extent->groups & bit(group), has = mask;
	size_t later = ones(extent->groups >> group >> 1);
	if (had != has) {
		memmove(place + has, place + had, later * sizeof(*place));
		extent->groups ^= bit(group);
	}
	if (has)
		*place = (uint16_t)mask;
}

/* How many entries lie below `offset`. */
static unsigned rank(const struct catalog_block *extent, unsigned offset)
{
	if (extent->count == BLOCK_PAGES)
		return offset;
	unsigned group = offset / GROUP_PAGES;
	unsigned below = ones(mask_of(extent, group) & (bit(offset % GROUP_PAGES) - 1));
	const uint16_t *at = masks_of(extent), *end = place_of_mask(extent, group);
	for (uint64_t four; end - at >= 4; at += 4) {
		memcpy(&four, at, sizeof(four));
		below += ones(four);
	}
	while (at < end)
		below += ones(*at++);
	return below;
}

struct entry *catalog_block_find(const struct catalog_block *extent, unsigned offset)
{
	if (extent->count < BLOCK_PAGES &&
	    !(mask_of(extent, offset / GROUP_PAGES) & bit(offset % GROUP_PAGES)))
		return NULL;
	return &extent->entries[rank(extent, offset)];
}

/* Leaves room for a few more entries. */
static bool resize(struct catalog_block *extent)
{
	size_t capacity = min_u64(extent->count + extent->count / 32U + 1, BLOCK_PAGES);
	size_t mask_bytes = ones(extent->groups) * sizeof(uint16_t);
	uint16_t masks[GROUPS];
	if (mask_bytes)
		memcpy(masks, masks_of(extent), mask_bytes);
	struct entry *entries = realloc(extent->entries, bytes_for(capacity));
	if (!entries)
		return false;
	extent->entries = entries;
	extent->capacity = (uint16_t)capacity;
	memcpy(masks_of(extent), masks, mask_bytes);
	return true;
}

struct entry *catalog_block_insert(struct catalog_block *extent, unsigned offset)
{
	if (extent->count == extent->capacity && !resize(extent))
		return NULL;
	unsigned at = rank(extent, offset), group = offset / GROUP_PAGES;
	set_mask(extent, group, mask_of(extent, group) | (unsigned)bit(offset % GROUP_PAGES));
	struct entry *entry = &extent->entries[at];
	memmove(entry + 1, entry, (extent->count++ - at) * sizeof(*entry));
	*entry = (struct entry){ 0 };
	return entry;
}

void catalog_block_sift(struct catalog_block *extent, unsigned first, unsigned end, uint64_t base,
			entry_visitor *visit, void *context)
{
	if (!extent->count)
		return;
	unsigned at = rank(extent, first), kept = at;
	for (unsigned offset = first; offset < end;) {
		unsigned group = offset / GROUP_PAGES, mask = mask_of(extent, group);
		unsigned stop = (unsigned)min_u64(end, (group + 1ULL) * GROUP_PAGES);
		for (; mask && offset < stop; offset++) {
			if (!(mask & bit(offset % GROUP_PAGES)))
				continue;
			struct entry *entry = &extent->entries[at++];
			if (visit)
				visit(context, entry, base + offset);
			if (entry->queued || entry->sending || entry->holder)
				extent->entries[kept++] = *entry;
			else
				mask ^= (unsigned)bit(offset % GROUP_PAGES);
		}
		set_mask(extent, group, mask);
		offset = stop;
	}
	if (kept == at)
		return;

	memmove(&extent->entries[kept], &extent->entries[at],
		(extent->count - at) * sizeof(struct entry));
	extent->count -= at - kept;
	if (extent->count && extent->capacity > extent->count + extent->count / 16 + 2)
		resize(extent);
}

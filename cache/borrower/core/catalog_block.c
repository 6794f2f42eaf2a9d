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

size_t catalog_block_bytes(const struct catalog_block *block)
{
	return bytes_for(block->capacity);
}

static uint16_t *masks_of(const struct catalog_block *block)
{
	return (void *)((char *)block->entries + masks_start(block->capacity));
}

/* Where the group's mask is, or would go. */
static uint16_t *mask_at(const struct catalog_block *block, unsigned group)
{
	return masks_of(block) + ones(block->groups & (bit(group) - 1));
}

static unsigned mask_of(const struct catalog_block *block, unsigned group)
{
	return block->groups & bit(group) ? *mask_at(block, group) : 0;
}

static void set_mask(struct catalog_block *block, unsigned group, unsigned mask)
{
	uint16_t *at = mask_at(block, group);
	bool had = block->groups & bit(group), has = mask;
	size_t later = ones(block->groups >> group >> 1);
	if (had != has) {
		memmove(at + has, at + had, later * sizeof(*at));
		block->groups ^= bit(group);
	}
	if (has)
		*at = (uint16_t)mask;
}

/* How many entries lie below `offset`. */
static unsigned rank(const struct catalog_block *block, unsigned offset)
{
	if (block->count == BLOCK_PAGES)
		return offset;
	unsigned group = offset / GROUP_PAGES;
	unsigned below = ones(mask_of(block, group) & (bit(offset % GROUP_PAGES) - 1));
	const uint16_t *at = masks_of(block), *end = mask_at(block, group);
	for (uint64_t four; end - at >= 4; at += 4) {
		memcpy(&four, at, sizeof(four));
		below += ones(four);
	}
	while (at < end)
		below += ones(*at++);
	return below;
}

struct entry *catalog_block_find(const struct catalog_block *block, unsigned offset)
{
	if (block->count < BLOCK_PAGES &&
	    !(mask_of(block, offset / GROUP_PAGES) & bit(offset % GROUP_PAGES)))
		return NULL;
	return &block->entries[rank(block, offset)];
}

void catalog_block_find_run(const struct catalog_block *block, unsigned first, unsigned count,
			    struct entry **out)
{
	struct entry *next = block->count ? &block->entries[rank(block, first)] : NULL;
	unsigned mask = 0;
	for (unsigned offset = first; offset < first + count; offset++) {
		if (offset == first || offset % GROUP_PAGES == 0)
			mask = mask_of(block, offset / GROUP_PAGES);
		*out++ = mask & bit(offset % GROUP_PAGES) ? next++ : NULL;
	}
}

/* Leaves room for a few more entries than `count`. */
static bool resize(struct catalog_block *block, size_t count)
{
	size_t capacity = min_u64(count + count / 32, BLOCK_PAGES);
	size_t mask_bytes = ones(block->groups) * sizeof(uint16_t);
	uint16_t masks[GROUPS];
	if (mask_bytes)
		memcpy(masks, masks_of(block), mask_bytes);
	struct entry *entries = realloc(block->entries, bytes_for(capacity));
	if (!entries)
		return false;
	block->entries = entries;
	block->capacity = (uint16_t)capacity;
	memcpy(masks_of(block), masks, mask_bytes);
	return true;
}

struct entry *catalog_block_insert(struct catalog_block *block, unsigned first, unsigned count)
{
	unsigned end = first + count, at = block->count ? rank(block, first) : 0;
	unsigned later = block->count && end < BLOCK_PAGES ? rank(block, end) : block->count;
	unsigned added = count - (later - at);
	if (block->count + added > block->capacity && !resize(block, block->count + added))
		return NULL;
	struct entry *entries = block->entries;
	if (!added)
		return &entries[at];

	memmove(&entries[later + added], &entries[later],
		(block->count - later) * sizeof(*entries));
	for (unsigned offset = end; offset > first;) {
		unsigned group = (offset - 1) / GROUP_PAGES, had = mask_of(block, group), has = had;
		for (unsigned stop = (unsigned)max_u64(first, group * (uint64_t)GROUP_PAGES);
		     offset > stop;) {
			unsigned page = (unsigned)bit(--offset % GROUP_PAGES);
			entries[at + offset - first] =
				had & page ? entries[--later] : (struct entry){ 0 };
			has |= page;
		}
		set_mask(block, group, has);
	}
	block->count += added;
	return &entries[at];
}

void catalog_block_sift(struct catalog_block *block, unsigned first, unsigned end, uint64_t base,
			entry_visitor *visit, void *context)
{
	if (!block->count)
		return;
	unsigned at = rank(block, first), kept = at;
	for (unsigned offset = first; offset < end;) {
		unsigned group = offset / GROUP_PAGES, mask = mask_of(block, group);
		unsigned stop = (unsigned)min_u64(end, (group + 1ULL) * GROUP_PAGES);
		for (; mask && offset < stop; offset++) {
			if (!(mask & bit(offset % GROUP_PAGES)))
				continue;
			struct entry *entry = &block->entries[at++];
			if (visit)
				visit(context, entry, base + offset);
			if (entry_has_purpose(entry))
				block->entries[kept++] = *entry;
			else
				mask ^= (unsigned)bit(offset % GROUP_PAGES);
		}
		set_mask(block, group, mask);
		offset = stop;
	}
	if (kept == at)
		return;

	memmove(&block->entries[kept], &block->entries[at],
		(block->count - at) * sizeof(struct entry));
	block->count -= at - kept;
	if (block->count && block->capacity > block->count + block->count / 16 + 2)
		resize(block, block->count + 1U);
}

#include "cache/copies.h"

#include <stdlib.h>

enum {
	HEAT_MAX = 4,
	ABANDONED_AT_ONCE = 16,
	DROPPED_TOGETHER = 256, /* pages */
	/* An entry takes 100 bytes, so this bounds them to about 1% of the job's memory. */
	PAGES_FOR_EACH_ENTRY = 2,
};

struct extent_copy {
	struct table_item item;
	struct list link;
	uint64_t first;
	uint64_t pages; /* those that it has, or as a ghost those that it had */
	uint64_t since; /* it was filled, or dropped */
	uint8_t heat, turns;
	bool ghost;
};

static unsigned count_of(uint64_t pages)
{
	return (unsigned)__builtin_popcountll(pages);
}

void copies_init(struct copies *copies)
{
	*copies = (struct copies){ 0 };
	list_init(&copies->resident);
	list_init(&copies->ghosts);
}

static void free_entry(struct table_item *item)
{
	free(container_of(item, struct extent_copy, item));
}

void copies_destroy(struct copies *copies)
{
	table_empty(&copies->by_extent, free_entry);
	table_destroy(&copies->by_extent);
}

static void forget(struct copies *copies, struct extent_copy *entry)
{
	copies->pages -= entry->ghost ? 0 : count_of(entry->pages);
	table_remove(&copies->by_extent, &entry->item);
	list_remove(&entry->link);
	free(entry);
}

static void move_to(struct list *list, struct extent_copy *entry)
{
	list_remove(&entry->link);
	list_append(list, &entry->link);
}

static struct extent_copy *find_or_add(struct copies *copies, uint64_t extent)
{
	if (!copies->by_extent.buckets && table_init(&copies->by_extent))
		return NULL;
	struct table_item *item = table_find(&copies->by_extent, extent);
	if (item)
		return container_of(item, struct extent_copy, item);
	struct extent_copy *entry = calloc(1, sizeof(*entry));
	if (!entry)
		return NULL;
	entry->ghost = true;
	list_init(&entry->link);
	table_insert(&copies->by_extent, &entry->item, extent);
	return entry;
}

/* How long a page may have been gone, and still have been a hit on a node that lent nothing. */
static uint64_t reach(const struct copies *copies)
{
	return less(copies->ram, copies->allowed - copies->allowed / 4);
}

static unsigned heat_on_return(const struct copies *copies, const struct extent_copy *ghost,
			       uint64_t pages)
{
	uint64_t away = copies->clock - ghost->since;
	if (!(ghost->pages & pages) || away > reach(copies))
		return 0;
	return (unsigned)min_u64(ghost->heat + 1 + (away <= copies->allowed / 8), HEAT_MAX);
}

void copies_filled(struct copies *copies, struct copy copy)
{
	struct extent_copy *entry = find_or_add(copies, copy.extent);
	if (!entry)
		return;
	if (entry->ghost) {
		entry->heat = (uint8_t)heat_on_return(copies, entry, copy.pages);
		entry->turns = (uint8_t)((1U << 2 * entry->heat) - 1);
		entry->pages = 0;
	}
	/* A page that is filled again was evicted by the kernel, and is as young as a new one. */
	if (entry->ghost || entry->pages & copy.pages) {
		entry->since = copies->clock;
		move_to(&copies->resident, entry);
	}
	copies->pages += count_of(copy.pages & ~entry->pages);
	copies->clock += count_of(copy.pages);
	entry->pages |= copy.pages;
	entry->first = copy.first;
	entry->ghost = false;
}

static bool has_too_many_entries(const struct copies *copies)
{
	return copies->by_extent.count > copies->ram / PAGES_FOR_EACH_ENTRY;
}

static bool forget_a_ghost(struct copies *copies, bool in_use)
{
	if (list_empty(&copies->ghosts))
		return false;
	struct extent_copy *ghost = list_first(&copies->ghosts, struct extent_copy, link);
	if (in_use && copies->clock - ghost->since <= reach(copies) &&
	    !has_too_many_entries(copies))
		return false;
	forget(copies, ghost);
	return true;
}

enum copies_step copies_next(struct copies *copies, bool in_use, struct copy *out)
{
	if (forget_a_ghost(copies, in_use))
		return COPIES_BUSY;
	if (list_empty(&copies->resident))
		return COPIES_REST;
	struct extent_copy *oldest = list_first(&copies->resident, struct extent_copy, link);
	/* The job's own limit has made the kernel choose, and it knows better. */
	if (copies->pages > copies->ram && copies->pages <= copies->allowed) {
		forget(copies, oldest);
		return COPIES_BUSY;
	}
	if (copies->pages <= copies->allowed && !has_too_many_entries(copies))
		return COPIES_REST;

	/* What was read ahead a moment ago is yet to be used. */
	bool young = copies->clock - oldest->since < min_u64(copies->allowed, copies->pages) / 4;
	if (young || oldest->turns) {
		oldest->turns -= !young;
		move_to(&copies->resident, oldest);
		return COPIES_BUSY;
	}
	*out = (struct copy){ oldest->item.key, oldest->first, oldest->pages };
	copies->pages -= count_of(oldest->pages);
	oldest->ghost = true;
	oldest->since = copies->clock;
	move_to(&copies->ghosts, oldest);
	return COPIES_DROP;
}

bool copies_want_attention(const struct copies *copies)
{
	return less(copies->pages, min_u64(copies->allowed, copies->ram)) >= DROPPED_TOGETHER;
}

bool copies_abandon(struct copies *copies)
{
	for (unsigned i = 0; i < ABANDONED_AT_ONCE && !list_empty(&copies->resident); i++)
		forget(copies, list_first(&copies->resident, struct extent_copy, link));
	return list_empty(&copies->resident);
}

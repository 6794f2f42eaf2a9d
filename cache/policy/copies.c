#include "cache/policy/copies.h"

#include <stdlib.h>

enum {
	HOTNESS_MAX = 3,
	/* In turns, at hotness 0. */
	STAY_LEAST = 12,
	STAY_MOST = 23,
	PERIODS_IN_ALLOWANCE = 8,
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
	uint64_t since; /* it joined its list */
	uint32_t opens;
	uint16_t turns;
	uint8_t hotness;     /* rises each time that it comes back soon after a drop */
	bool hot_while_open; /* so that a brief closing does not end its stay */
	bool ghost;
};

static unsigned count_of(uint64_t pages)
{
	return (unsigned)__builtin_popcountll(pages);
}

void copies_init(struct copies *copies)
{
	*copies = (struct copies){ 0 };
	for (unsigned i = 0; i < COPIES_QUEUES; i++)
		list_init(&copies->queues[i]);
	list_init(&copies->ghosts);
}

static void free_entry(struct table_item *item)
{
	free(container_of(item, struct extent_copy, item));
}

void copies_destroy(struct copies *copies)
{
	for (unsigned i = 0; i < COPIES_TABLES; i++) {
		table_empty(&copies->by_extent[i], free_entry);
		table_destroy(&copies->by_extent[i]);
	}
}

static struct table *table_of(struct copies *copies, uint64_t extent)
{
	return &copies->by_extent[(mix64(extent) >> 32) % COPIES_TABLES];
}

static void forget(struct copies *copies, struct extent_copy *entry)
{
	copies->pages -= entry->ghost ? 0 : count_of(entry->pages);
	copies->entries--;
	table_remove(table_of(copies, entry->item.key), &entry->item);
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
	struct table *table = table_of(copies, extent);
	if (!table->buckets && table_init(table))
		return NULL;
	struct table_item *item = table_find(table, extent);
	if (item)
		return container_of(item, struct extent_copy, item);
	struct extent_copy *entry = calloc(1, sizeof(*entry));
	if (!entry)
		return NULL;
	entry->ghost = true;
	list_init(&entry->link);
	table_insert(table, &entry->item, extent);
	copies->entries++;
	return entry;
}

/* How long a page may have been gone, and still have been a hit on a node that lent nothing. */
static uint64_t reach(const struct copies *copies)
{
	return less(copies->ram, copies->allowed - copies->allowed / 4);
}

static unsigned hotness_on_return(const struct copies *copies, const struct extent_copy *ghost,
				  uint64_t pages)
{
	uint64_t away = copies->clock - ghost->since;
	if (!(ghost->pages & pages) || away > reach(copies))
		return 0;
	return (unsigned)min_u64(ghost->hotness + 1 +
					 2 * (away <= copies->allowed / PERIODS_IN_ALLOWANCE),
				 HOTNESS_MAX);
}

static uint16_t stay_of(const struct copies *copies, const struct extent_copy *entry)
{
	uint64_t chance = mix64(entry->item.key + copies->clock) % (STAY_MOST - STAY_LEAST + 1);
	return (uint16_t)((STAY_LEAST + chance) << 2 * entry->hotness);
}

void copies_filled(struct copies *copies, struct copy copy)
{
	struct extent_copy *entry = find_or_add(copies, copy.extent);
	if (!entry)
		return;
	if (entry->ghost) {
		entry->hotness = (uint8_t)hotness_on_return(copies, entry, copy.pages);
		entry->turns = stay_of(copies, entry);
		entry->hot_while_open &= entry->hotness > 1;
		entry->pages = 0;
	}
	/* A page that is filled again was evicted by the kernel, and is as young as a new one. */
	if (entry->ghost || entry->pages & copy.pages) {
		entry->since = copies->clock;
		move_to(&copies->queues[COPIES_FRESH], entry);
	}
	copies->pages += count_of(copy.pages & ~entry->pages);
	copies->clock += count_of(copy.pages);
	entry->opens = copy.opens;
	entry->pages |= copy.pages;
	entry->first = copy.first;
	entry->ghost = false;
}

static bool has_too_many_entries(const struct copies *copies)
{
	return copies->entries > copies->ram / PAGES_FOR_EACH_ENTRY;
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

/* The most overdue for its turn. NULL if there is none at all. */
static struct extent_copy *next_in_turn(const struct copies *copies)
{
	static const unsigned periods[COPIES_QUEUES] = { [COPIES_FRESH] = 1,
							 [COPIES_CLOSED] = 1,
							 [COPIES_OPEN_COLD] = 4,
							 [COPIES_OPEN_HOT] = 4 };
	struct extent_copy *chosen = NULL;
	uint64_t longest = copies->allowed / PERIODS_IN_ALLOWANCE;
	for (unsigned i = 0; i < COPIES_QUEUES; i++) {
		if (list_empty(&copies->queues[i]))
			continue;
		struct extent_copy *oldest =
			list_first(&copies->queues[i], struct extent_copy, link);
		uint64_t waited = (copies->clock - oldest->since) / periods[i];
		if (!chosen || waited > longest)
			chosen = oldest;
		longest = max_u64(longest, waited);
	}
	return chosen;
}

/* Charges the entry for a turn; true if its stay is over. */
static bool is_spent(const struct copies *copies, struct extent_copy *entry, struct copy_use use)
{
	entry->hot_while_open |= use.open && entry->hotness > 1;
	if (use.open)
		entry->turns -= entry->turns != 0;
	else if (use.opens != entry->opens)
		entry->turns = entry->hot_while_open ? stay_of(copies, entry) : STAY_LEAST;
	else if (entry->hot_while_open)
		entry->turns /= 4;
	else
		entry->turns = entry->turns > STAY_MOST; /* one more, if it has come back */
	entry->opens = use.opens;
	return !entry->turns;
}

enum copies_step copies_next(struct copies *copies, const struct copies_owner *owner,
			     struct copy *out)
{
	if (forget_a_ghost(copies, owner->reading))
		return COPIES_BUSY;
	struct extent_copy *entry = next_in_turn(copies);
	bool over = copies->pages > copies->allowed;
	if (!entry || (!over && copies->pages <= copies->ram && !has_too_many_entries(copies)))
		return COPIES_REST;

	*out = (struct copy){ entry->item.key, entry->first, entry->pages, entry->opens };
	struct copy_use use = owner->use_of(owner->self, out);
	/* The job's own limit may have made the kernel choose, and it knows better. */
	if (use.gone || (!over && copies->pages > copies->ram)) {
		forget(copies, entry);
		return COPIES_BUSY;
	}
	bool spent = is_spent(copies, entry, use);
	entry->since = copies->clock;
	if (!spent || use.busy) {
		move_to(&copies->queues[!use.open	 ? COPIES_CLOSED
					: entry->hotness ? COPIES_OPEN_HOT
							 : COPIES_OPEN_COLD],
			entry);
		return spent ? COPIES_WAIT : COPIES_BUSY;
	}
	copies->pages -= count_of(entry->pages);
	entry->ghost = true;
	move_to(&copies->ghosts, entry);
	return COPIES_DROP;
}

bool copies_want_attention(const struct copies *copies)
{
	return less(copies->pages, min_u64(copies->allowed, copies->ram)) >= DROPPED_TOGETHER;
}

bool copies_abandon(struct copies *copies)
{
	for (unsigned i = 0; i < ABANDONED_AT_ONCE && copies->pages; i++)
		forget(copies, next_in_turn(copies));
	return !copies->pages;
}

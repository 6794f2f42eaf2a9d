#include "fs/policy/lanes.h"

#include <stdlib.h>

struct lane {
	struct table_item item;
	unsigned entries, active;
	struct list queue, link;
};

int lanes_init(struct lanes *lanes, unsigned threads)
{
	*lanes = (struct lanes){ .threads = threads };
	list_init(&lanes->waiting);
	return table_init(&lanes->table);
}

void lanes_destroy(struct lanes *lanes)
{
	table_destroy(&lanes->table);
}

static struct lane *hold(struct lanes *lanes, uint64_t key)
{
	struct table_item *item = table_find(&lanes->table, key);
	struct lane *lane = item ? container_of(item, struct lane, item) : calloc(1, sizeof(*lane));
	if (!lane)
		return NULL;
	if (!item) {
		list_init(&lane->queue);
		list_init(&lane->link);
		table_insert(&lanes->table, &lane->item, key);
	}
	lane->entries++;
	return lane;
}

static void put(struct lanes *lanes, struct lane *lane)
{
	if (!lane || --lane->entries)
		return;
	table_remove(&lanes->table, &lane->item);
	free(lane);
}

static void put_all(struct lanes *lanes, struct lane_entry *entry)
{
	put(lanes, entry->file);
	put(lanes, entry->directory);
	put(lanes, entry->store);
	entry->file = entry->directory = entry->store = NULL;
}

static void count_active(struct lanes *lanes, struct lane_entry *entry, int change)
{
	entry->file->active += change;
	if (entry->directory)
		entry->directory->active += change;
	entry->store->active += change;
	lanes->taken += change;
}

bool lanes_join(struct lanes *lanes, struct lane_entry *entry)
{
	entry->file = hold(lanes, entry->file_key);
	entry->directory = entry->directory_key ? hold(lanes, entry->directory_key) : NULL;
	entry->store = hold(lanes, entry->store_key);
	if (!entry->file || !entry->store || (entry->directory_key && !entry->directory)) {
		put_all(lanes, entry);
		return false;
	}
	struct list *queue = &entry->file->queue, *before = queue->prev;
	if (list_empty(queue))
		list_append(&lanes->waiting, &entry->file->link);
	while (before != queue &&
	       container_of(before, struct lane_entry, link)->order > entry->order)
		before = before->prev;
	list_prepend(before, &entry->link);
	return true;
}

/* A store's first always has room, so that what others wait for can never be shut out. */
static bool has_room(const struct lanes *lanes, const struct lane_entry *entry)
{
	uint64_t free = less(lanes->threads, lanes->taken);
	if (entry->file->queue.next != &entry->link || (entry->order && entry->file->active))
		return false;
	return !entry->store->active ||
	       (2 * entry->file->active < free && entry->store->active < 4 * free &&
		(!entry->directory || entry->directory->active < free));
}

static void dequeue(struct lane_entry *entry)
{
	list_remove(&entry->link);
	if (list_empty(&entry->file->queue))
		list_remove(&entry->file->link);
}

bool lanes_admit(struct lanes *lanes, struct lane_entry *entry)
{
	if (!has_room(lanes, entry))
		return false;
	dequeue(entry);
	count_active(lanes, entry, 1);
	if (!list_empty(&entry->file->queue)) { /* the others have their turn first */
		list_remove(&entry->file->link);
		list_append(&lanes->waiting, &entry->file->link);
	}
	return true;
}

static struct lane_entry *find_next(const struct lanes *lanes, bool ordered)
{
	list_for_each (at, &lanes->waiting) {
		struct lane *lane = container_of(at, struct lane, link);
		struct lane_entry *entry = list_first(&lane->queue, struct lane_entry, link);
		if ((ordered || !entry->order) && has_room(lanes, entry))
			return entry;
	}
	return NULL;
}

struct lane_entry *lanes_next(struct lanes *lanes, bool ordered)
{
	struct lane_entry *entry = find_next(lanes, ordered);
	if (entry)
		lanes_admit(lanes, entry);
	return entry;
}

bool lanes_have_next(const struct lanes *lanes, bool ordered)
{
	return find_next(lanes, ordered);
}

void lanes_leave(struct lanes *lanes, struct lane_entry *entry)
{
	if (list_empty(&entry->link))
		count_active(lanes, entry, -1);
	else
		dequeue(entry);
	put_all(lanes, entry);
}

void lanes_replace(struct lane_entry *entry, struct lane_entry *copy)
{
	*copy = *entry;
	list_prepend(&entry->link, &copy->link);
	list_remove(&entry->link);
}

#include "fs/policy/lanes.h"

#include <stdlib.h>

struct lane {
	struct table_item item;
	unsigned seats, active;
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
	lane->seats++;
	return lane;
}

static void put(struct lanes *lanes, struct lane *lane)
{
	if (!lane || --lane->seats)
		return;
	table_remove(&lanes->table, &lane->item);
	free(lane);
}

static void put_all(struct lanes *lanes, struct seat *seat)
{
	put(lanes, seat->file);
	put(lanes, seat->directory);
	put(lanes, seat->store);
	seat->file = seat->directory = seat->store = NULL;
}

static void count_active(struct lanes *lanes, struct seat *seat, int change)
{
	seat->file->active += change;
	if (seat->directory)
		seat->directory->active += change;
	seat->store->active += change;
	lanes->taken += change;
}

bool lanes_join(struct lanes *lanes, struct seat *seat)
{
	seat->file = hold(lanes, seat->file_key);
	seat->directory = seat->directory_key ? hold(lanes, seat->directory_key) : NULL;
	seat->store = hold(lanes, seat->store_key);
	if (!seat->file || !seat->store || (seat->directory_key && !seat->directory)) {
		put_all(lanes, seat);
		return false;
	}
	struct list *queue = &seat->file->queue, *before = queue->prev;
	if (list_empty(queue))
		list_append(&lanes->waiting, &seat->file->link);
	while (before != queue && container_of(before, struct seat, link)->order > seat->order)
		before = before->prev;
	list_prepend(before, &seat->link);
	return true;
}

/* A store's first always has room, so that what others wait for can never be shut out. */
static bool has_room(const struct lanes *lanes, const struct seat *seat)
{
	uint64_t free = less(lanes->threads, lanes->taken);
	if (seat->file->queue.next != &seat->link || (seat->order && seat->file->active))
		return false;
	return !seat->store->active ||
	       (2 * seat->file->active < free && seat->store->active < 4 * free &&
		(!seat->directory || seat->directory->active < free));
}

static void dequeue(struct seat *seat)
{
	list_remove(&seat->link);
	if (list_empty(&seat->file->queue))
		list_remove(&seat->file->link);
}

bool lanes_admit(struct lanes *lanes, struct seat *seat)
{
	if (!has_room(lanes, seat))
		return false;
	dequeue(seat);
	count_active(lanes, seat, 1);
	if (!list_empty(&seat->file->queue)) { /* the others have their turn first */
		list_remove(&seat->file->link);
		list_append(&lanes->waiting, &seat->file->link);
	}
	return true;
}

static struct seat *find_next(const struct lanes *lanes, bool ordered)
{
	list_for_each (at, &lanes->waiting) {
		struct lane *lane = container_of(at, struct lane, link);
		struct seat *seat = list_first(&lane->queue, struct seat, link);
		if ((ordered || !seat->order) && has_room(lanes, seat))
			return seat;
	}
	return NULL;
}

struct seat *lanes_next(struct lanes *lanes, bool ordered)
{
	struct seat *seat = find_next(lanes, ordered);
	if (seat)
		lanes_admit(lanes, seat);
	return seat;
}

bool lanes_have_next(const struct lanes *lanes, bool ordered)
{
	return find_next(lanes, ordered);
}

void lanes_leave(struct lanes *lanes, struct seat *seat)
{
	if (list_empty(&seat->link))
		count_active(lanes, seat, -1);
	else
		dequeue(seat);
	put_all(lanes, seat);
}

void lanes_replace(struct seat *seat, struct seat *copy)
{
	*copy = *seat;
	list_prepend(&seat->link, &copy->link);
	list_remove(&seat->link);
}

#include "base/table.h"

#include <errno.h>
#include <stdlib.h>

#include "base/util.h"

enum { SMALLEST = 64 };

static struct table_item **bucket_of(const struct table *table, uint64_t key)
{
	return &table->buckets[mix64(key) & (table->size - 1)];
}

static void link_item(struct table *table, struct table_item *item)
{
	struct table_item **bucket = bucket_of(table, item->key);
	item->next = *bucket;
	*bucket = item;
}

static void resize(struct table *table, size_t size)
{
	struct table_item **buckets = calloc(size, sizeof(struct table_item *));
	if (!buckets)
		return;

	struct table old = *table;
	table->buckets = buckets;
	table->size = size;
	for (size_t i = 0; i < old.size; i++) {
		for (struct table_item *item = old.buckets[i], *next; item; item = next) {
			next = item->next;
			link_item(table, item);
		}
	}
	free(old.buckets);
}

int table_init(struct table *table)
{
	*table = (struct table){ 0 };
	resize(table, SMALLEST);
	return table->buckets ? 0 : -ENOMEM;
}

void table_destroy(struct table *table)
{
	free(table->buckets);
	*table = (struct table){ 0 };
}

void table_empty(struct table *table, void (*release)(struct table_item *item))
{
	for (size_t i = 0; table->count; i++) {
		while (table->buckets[i]) {
			struct table_item *item = table->buckets[i];
			table->buckets[i] = item->next;
			table->count--;
			release(item);
		}
	}
}

void table_insert(struct table *table, struct table_item *item, uint64_t key)
{
	item->key = key;
	link_item(table, item);
	if (++table->count > table->size)
		resize(table, table->size * 2);
}

void table_remove(struct table *table, struct table_item *item)
{
	struct table_item **link = bucket_of(table, item->key);
	while (*link != item)
		link = &(*link)->next;
	*link = item->next;
	if (--table->count < table->size / 8 && table->size > SMALLEST)
		resize(table, table->size / 2);
}

static struct table_item *first_with_key(struct table_item *item, uint64_t key)
{
	while (item && item->key != key)
		item = item->next;
	return item;
}

struct table_item *table_find(const struct table *table, uint64_t key)
{
	return first_with_key(*bucket_of(table, key), key);
}

struct table_item *table_find_next(const struct table_item *item)
{
	return first_with_key(item->next, item->key);
}

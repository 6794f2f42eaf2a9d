/* base/table.h: an intrusive hash table with 64-bit keys, which need not be unique or well spread.
 * It grows and shrinks with its contents. Insertion cannot fail: without memory, chains lengthen.
 * Threads: the owner locks. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct table_item {
	struct table_item *next;
	uint64_t key;
};

struct table {
	struct table_item **buckets;
	size_t size; /* buckets: a power of two */
	size_t count;
};

int table_init(struct table *table);
void table_destroy(struct table *table); /* the items are the owner's to free */
void table_empty(struct table *table, void (*release)(struct table_item *item));
void table_insert(struct table *table, struct table_item *item, uint64_t key);
void table_remove(struct table *table, struct table_item *item);
struct table_item *table_find(const struct table *table, uint64_t key);
struct table_item *table_find_next(const struct table_item *item); /* with the same key */

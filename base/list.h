/* base/list.h: an intrusive, circular, doubly linked list. An unlinked item points at itself. */
#pragma once

#include <stdbool.h>

#include "base/util.h"

struct list {
	struct list *next, *prev;
};

static inline void list_init(struct list *list)
{
	list->next = list->prev = list;
}

static inline bool list_empty(const struct list *list)
{
	return list->next == list;
}

static inline void list_append(struct list *list, struct list *item)
{
	item->next = list;
	item->prev = list->prev;
	list->prev->next = item;
	list->prev = item;
}

static inline void list_prepend(struct list *list, struct list *item)
{
	list_append(list->next, item);
}

static inline void list_remove(struct list *item)
{
	item->prev->next = item->next;
	item->next->prev = item->prev;
	list_init(item);
}

/* The list must not be empty. */
#define list_first(list, type, member) container_of((list)->next, type, member)

/* Declares `at`, which the body may remove. */
#define list_for_each(at, head) \
	for (struct list * (at) = (head)->next, *at##_next = (at)->next; (at) != (head); \
	     (at) = at##_next, at##_next = (at)->next)

#include "cache/policy/lease.h"

#include <stdlib.h>

struct lease {
	struct table_item item;
	struct list link;
	uint64_t pages, awaited;
	uint64_t reader; /* LEASE_ANYONE in a suspension */
	uint64_t until;
};

#define lease_of(pointer) container_of(pointer, struct lease, item)

int leases_init(struct leases *leases)
{
	list_init(&leases->by_age);
	return table_init(&leases->by_extent);
}

static void free_lease(struct table_item *item)
{
	free(lease_of(item));
}

void leases_destroy(struct leases *leases)
{
	table_empty(&leases->by_extent, free_lease);
	table_destroy(&leases->by_extent);
}

static void remove_lease(struct leases *leases, struct lease *lease)
{
	table_remove(&leases->by_extent, &lease->item);
	list_remove(&lease->link);
	free(lease);
}

static bool add_lease(struct leases *leases, uint64_t extent, struct lease wanted, uint64_t now)
{
	list_for_each (at, &leases->by_age) {
		struct lease *oldest = container_of(at, struct lease, link);
		if (oldest->until > now && leases->by_extent.count < LEASES_MAX)
			break;
		remove_lease(leases, oldest);
	}
	struct lease *lease = malloc(sizeof(*lease));
	if (!lease)
		return false;
	*lease = wanted;
	table_insert(&leases->by_extent, &lease->item, extent);
	list_append(&leases->by_age, &lease->link);
	return true;
}

struct lease_answer leases_ask(struct leases *leases, uint64_t extent, uint64_t pages,
			       uint64_t reader, uint64_t until, uint64_t now)
{
	struct lease_answer answer = { .granted = pages };
	for (struct table_item *item = table_find(&leases->by_extent, extent); item;
	     item = table_find_next(item)) {
		struct lease *lease = lease_of(item);
		if (lease->until <= now)
			continue;
		answer.granted &= ~lease->pages;
		if (lease->reader != LEASE_ANYONE)
			answer.busy |= lease->pages & pages;
		if (lease->reader != reader)
			lease->awaited |= lease->pages & pages;
	}
	struct lease wanted = { .pages = answer.granted, .reader = reader, .until = until };
	if (answer.granted && !add_lease(leases, extent, wanted, now))
		answer.granted = 0;
	return answer;
}

bool leases_awaited(const struct leases *leases, uint64_t extent, uint64_t pages)
{
	for (struct table_item *item = table_find(&leases->by_extent, extent); item;
	     item = table_find_next(item))
		if (lease_of(item)->awaited & pages)
			return true;
	return false;
}

void leases_end(struct leases *leases, uint64_t extent, uint64_t pages, uint64_t reader)
{
	for (struct table_item *item = table_find(&leases->by_extent, extent), *next; item;
	     item = next) {
		next = table_find_next(item);
		struct lease *lease = lease_of(item);
		if (reader == LEASE_ANYONE || reader == lease->reader)
			lease->pages &= ~pages;
		if (!lease->pages)
			remove_lease(leases, lease);
	}
}

void leases_suspend(struct leases *leases, uint64_t extent, uint64_t pages, uint64_t until,
		    uint64_t now)
{
	leases_end(leases, extent, pages, LEASE_ANYONE);
	add_lease(leases, extent, (struct lease){ .pages = pages, .until = until }, now);
}

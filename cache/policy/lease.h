/* cache/policy/lease.h: decides which reader is to fetch a missing shared page from the store, from
 * who asked first. A home calls it. A fill lease only saves others a read, so any may be lost, and
 * their number is bounded. Pages are bits of their extent.
 * Threads: the owner locks. */
#pragma once

#include "base/list.h"
#include "base/table.h"

enum { LEASES_MAX = 16384 };

struct leases {
	struct table by_extent;
	struct list by_age;
};

struct lease_answer {
	uint64_t granted, busy; /* the rest are the asker's to read, with no one waiting */
};

int leases_init(struct leases *leases);
void leases_destroy(struct leases *leases);

/* Leases those of the pages that no one holds, until `until`. */
struct lease_answer leases_ask(struct leases *leases, uint64_t extent, uint64_t pages,
			       uint64_t reader, uint64_t until, uint64_t now);

/* Whether a second reader has asked for any of these pages while they were leased. */
bool leases_awaited(const struct leases *leases, uint64_t extent, uint64_t pages);

#define LEASE_ANYONE 0

/* The pages have come, or the reader that leased them will not bring them. */
void leases_end(struct leases *leases, uint64_t extent, uint64_t pages, uint64_t reader);

/* The pages came and were not kept. They are not leased again until `until`, or those who waited
 * would read them one after another. */
void leases_suspend(struct leases *leases, uint64_t extent, uint64_t pages, uint64_t until,
		    uint64_t now);

/* cache/lender/tenant.h: one share of a lender: some chunks, and the pages in them. A tenant is
 * either one class of one borrower's files, or one class of a shared volume. A chunk has one
 * tenant, so an RDMA key for it opens no one else's pages.
 * Threads: the lender locks. */
#pragma once

#include "base/queue.h"
#include "base/table.h"
#include "cache/lender/arena.h"
#include "cache/policy/utility.h"

/* A borrower, as its lender knows it. */
struct account {
	struct table_item by_id;
	struct list link;
	uint8_t id[RPC_CLIENT_ID_BYTES];
	char name[64];
	uint64_t tenancy;
	unsigned connections;
	bool departed; /* it stands in for borrowers that have gone, while their pages are freed */
	uint64_t left_at;		     /* when its last connection closed */
	struct tenant *tenants[CLASSES_MAX]; /* by the borrower's class number; made on demand */
	struct queue notices;		     /* of page_refs */
};

/* How far a draining lender has got in asking for a tenant's pages to be moved. */
struct tenant_drain {
	bool begun;
	uint64_t untold;	  /* pages, in this round of asking */
	uint64_t pages, moved_at; /* the tenant's, and when they last became fewer */
};

/* A new page of a volume that other nodes are about to read: see volume/scan_fifo.c. */
struct scan_fifo_entry {
	uint64_t name, at;
};

struct tenant {
	struct list link;
	struct account *account; /* NULL for a volume's, which has the next three instead */
	struct shared_index *shared;
	struct table_item by_volume;
	uint64_t volume;
	uint32_t class_key;
	enum replace_policy policy;
	uint64_t min_pages, max_pages; /* at this lender */
	uint64_t quota_at;	       /* when it was last given them */
	uint64_t used_at;	       /* its last hit or put */
	uint64_t short_at;	       /* when it last wanted a chunk */
	struct utility utility;
	struct queue scan_fifo; /* of scan_fifo_entries, oldest first */
	struct tenant_drain drain;

	/* From the lender's last plan, if it was in that. */
	bool planned, idle, faster; /* the last two as in struct bid */
	double share;
	uint32_t target_chunks, floor_chunks;

	struct arena *arena;
	struct replace *replace;
	struct list chunks; /* those that stay */
	struct list open;   /* those of them with a free slot */
	uint32_t chunk_count, leaving_chunks;
	uint64_t pages;		/* in the chunks that stay */
	uint64_t leaving_pages; /* in the others */
	uint64_t hits;
};

struct tenant *tenant_create(struct arena *arena, uint64_t seed);
void tenant_destroy(struct tenant *tenant); /* after its chunks are gone, or with the arena */

void tenant_set_quota(struct tenant *tenant, const struct class_quota *quota, uint64_t now);

/* Whether it is in use, and so is due a share. */
bool tenant_has_claim(const struct tenant *tenant, uint64_t now);

/* How many of its chunks its minimum holds against other tenants. */
uint32_t tenant_assured_chunks(const struct tenant *tenant, uint64_t now);

bool tenant_grow(struct tenant *tenant); /* by a chunk from the arena */

void tenant_hit(struct tenant *tenant, struct chunk *chunk, const struct page_ref *ref);
uint32_t tenant_find_slot(const struct tenant *tenant); /* as arena_find_slot, in any chunk */
void tenant_store(struct tenant *tenant, uint32_t slot, uint64_t name);
void tenant_free(struct tenant *tenant, uint32_t slot);
void tenant_evict(struct tenant *tenant, uint32_t slot); /* frees, and tells the borrower */

/* The chunk whose loss would hurt least, judging by a few. It must have one that stays. */
struct chunk *tenant_coldest(struct tenant *tenant);

/* Takes a chunk off the tenant's lists, and warns the borrower. Its pages can still be read. */
void tenant_give_notice(struct chunk *chunk, uint64_t leaves_at, uint32_t flags);

/* Evicts a chunk's pages, and retires it. */
void tenant_drop_chunk(struct chunk *chunk);

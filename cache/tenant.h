/* cache/tenant.h: one borrower's part of a lender: its chunks, its pages and what it has yet to be
 * told. A chunk has one tenant, so a key for it opens no one else's pages.
 * Threads: the lender locks. */
#pragma once

#include "base/queue.h"
#include "base/table.h"
#include "cache/arena.h"

struct tenant {
	struct table_item by_id;
	struct list link;
	uint8_t id[RPC_CLIENT_ID_BYTES];
	char name[64];
	uint64_t tenancy;
	unsigned connections;
	uint64_t left_at; /* when its last connection closed */
	uint64_t used_at; /* its last hit or put */

	struct arena *arena;
	struct replace *replace;
	struct list chunks; /* those that stay */
	struct list open;   /* those of them with a free slot */
	uint32_t chunk_count;
	uint64_t pages;		/* in the chunks that stay */
	uint64_t leaving_pages; /* in the others */
	uint64_t hits;
	struct queue notices; /* of page_refs */
};

struct tenant *tenant_create(struct arena *arena, const struct rpc_client *client,
			     uint64_t tenancy);
void tenant_destroy(struct tenant *tenant); /* after its chunks are gone */

bool tenant_grow(struct tenant *tenant); /* by a chunk from the arena */

/* The chunk that holds the page, or NULL if the reference is stale or someone else's. */
struct chunk *tenant_find(const struct tenant *tenant, const struct page_ref *ref);

void tenant_hit(struct tenant *tenant, struct chunk *chunk, const struct page_ref *ref);
uint32_t tenant_store(struct tenant *tenant, uint64_t name, const void *record); /* needs room */
void tenant_free(struct tenant *tenant, uint32_t slot);
void tenant_evict(struct tenant *tenant, uint32_t slot); /* frees, and tells the borrower */

/* The chunk whose loss would hurt least, judging by a few. It must have one that stays. */
struct chunk *tenant_coldest(struct tenant *tenant);

/* Takes a chunk off the tenant's lists, and warns the borrower. Its pages can still be read. */
void tenant_give_notice(struct chunk *chunk, uint64_t leaves_at);

/* Evicts a chunk's pages, revokes its key and returns its memory. */
void tenant_drop_chunk(struct chunk *chunk);

/* cache/lender/volume/shared_index.h: finds the pages of shared volumes in a lender's slots, by
 * name, and holds all else that a home knows. The pages belong to no borrower. A duplicate is one
 * whose home is elsewhere, kept as a replica in room that nothing else wants.
 * Threads: the lender locks, except for shared_index_peek. */
#pragma once

#include "cache/lender/state.h"
#include "cache/policy/hot_extents.h"
#include "cache/policy/lease.h"
#include "cache/policy/sync_scan.h"
#include "cache/policy/volume_readers.h"
#include "cache/wire/volume_messages.h"

enum { FILLER_BITS = 12 };

struct shared_index {
	struct lender *lender;
	uint64_t heaviest;
	uint64_t cut_weight;	    /* 0 unless the lender is short */
	uint64_t roomy_since;	    /* it has had room for more than that; else 0 */
	uint64_t pages, duplicates; /* the first are the pool's only copies */

	/* The rest is made for the first get or put. Chains hold slots plus one. */
	atomic_bool prepared;
	struct shared_page {
		uint64_t salt; /* 0 unless the slot has a shared page */
		_Atomic uint32_t next;
		uint16_t hit_in; /* a minute; 0 for never */
		unsigned duplicate : 1, stream : 1;
		/* In the scan FIFO, a mark of the node that put it, until it reads it again. */
		unsigned filler : FILLER_BITS;
		unsigned admitted : 1; /* it is to stay once it leaves the FIFO */
	} * slots;
	_Atomic uint32_t *buckets;
	uint32_t bucket_mask;
	struct leases leases;
	struct hot_extents *hot;

	/* The pages of streams that found the home full. */
	struct stream_ghost {
		uint64_t extent, pages, reader, at;
	} * stream_ghosts;
	size_t stream_ghost_count;
	struct sync_scan sync_scan;
	struct volume_readers readers;
};

int shared_index_create(struct lender *lender);		/* sets lender->shared; 0 or -ENOMEM */
void shared_index_destroy(struct shared_index *shared); /* accepts NULL */
bool shared_index_prepare(struct shared_index *shared); /* false without memory */

uint32_t shared_index_find(const struct shared_index *shared, uint64_t name); /* or NO_SLOT */

/* The same without the lock. It may miss a page, or give a slot that no longer has it. */
uint32_t shared_index_peek(const struct shared_index *shared, uint64_t name);

/* Files a page that has just been stored under its name. */
void shared_index_add(struct shared_index *shared, uint32_t slot, struct shared_entry entry,
		      uint32_t ref_flags, bool duplicate);
void shared_index_remove(struct shared_index *shared, uint32_t slot); /* before it is freed */

/* Offers the tenant a page, or replaces the one that has its name. With no tenant it is a
 * duplicate, and takes only room that nothing else wants. Returns its slot, or NO_SLOT. */
uint32_t shared_index_store(struct request_ctx *ctx, struct tenant *tenant,
			    struct shared_entry entry, uint32_t ref_flags,
			    struct sealed_page sealed);

bool shared_index_takes_duplicates(const struct shared_index *shared);

/* If the lender is full, drops a chunk of duplicates for `taker`, or with NULL for the kernel. */
bool shared_index_drop_duplicates(struct lender *lender, const struct tenant *taker);

/* ---- scan_fifo.c ---- */

/* As shared_index_store, for an entry of a put, but it keeps scans from flushing the home. `lag` is
 * from sync_scan_lag. */
uint32_t scan_fifo_offer(struct request_ctx *ctx, struct tenant *tenant,
			 const struct shared_put *put, uint64_t lag, struct shared_entry entry,
			 struct sealed_page sealed);
void scan_fifo_note_hit(struct shared_index *shared, uint32_t slot, uint64_t reader, uint64_t now);

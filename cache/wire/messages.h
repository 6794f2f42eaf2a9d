/* cache/wire/messages.h: what borrowers and lenders say to each other. These layouts are the wire
 * format: little-endian and without padding. A change to one takes a new wire version. A head may
 * arrive unaligned, so copy out of it.
 *
 * A lender stores a page under a name that means nothing to it, and answers with a slot. The
 * borrower quotes both from then on, so the lender needs no index and a stale slot is a miss. */
#pragma once

#include <assert.h>
#include <stdint.h>

#include "base/util.h"
#include "cache/wire/message_types.h"
#include "net/rpc.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the wire format is little-endian");

enum {
	BATCH_PAGES = 64,
	EXCHANGE_HITS_MAX = 896,
	EXCHANGE_FREES_MAX = 1024,
	EXCHANGE_NOTICES_MAX = 1792,
	GET_WINDOWS_MAX = 4,
};

#define NO_SLOT UINT32_MAX

/* A private page's name is its file's number and its index. The top bit is the borrower's own. */
enum { INDEX_BITS = 36, FILE_BITS = 27 };
#define INDEX_LIMIT ((uint64_t)1 << INDEX_BITS)

static inline uint64_t page_index(uint64_t name)
{
	return name & (INDEX_LIMIT - 1);
}

/* What proves a page, and opens it if it is encrypted. */
struct page_seal {
	uint64_t nonce;
	uint8_t tag[16];
};

/* Pages travel in runs of up to BATCH_PAGES: a table of seals, then the pages end to end. The
 * answer to a get has a seal for each page asked for, found or not, so that the borrower knows
 * beforehand where the pages begin. */
static inline size_t run_bytes(size_t seals, size_t pages)
{
	return seals * sizeof(struct page_seal) + pages * PAGE_BYTES;
}

enum ref_flag {
	REF_STREAM = 1,	     /* a put: part of a sequential stream */
	REF_MOVING = 2,	     /* a get or a shared put: to move the page, so not a read of it */
	REF_LEAVING = 4,     /* a notice: the page will be dropped soon; without it, it has been */
	REF_WARM = 8,	     /* a put: a user has asked for it */
	REF_SWAP = 16,	     /* a put: the class is at its maximum, so it may only replace a page */
	REF_PACKING = 32,    /* with REF_LEAVING: the lender has another slot for it, if refiled */
	REF_CLASS_SHIFT = 8, /* the class's number is in the eight bits from here */
};

static inline unsigned ref_class(uint32_t flags)
{
	return flags >> REF_CLASS_SHIFT & 0xff;
}

struct page_ref {
	uint64_t name; /* never 0 */
	uint32_t slot; /* NO_SLOT in a put, and in the answer to one that was declined */
	uint32_t flags;
};

/* Where a chunk lies, for one-sided READ: a page for each slot, then a seal for each. */
struct chunk_window {
	uint64_t address;
	uint32_t key;
	uint32_t chunk; /* its first slot, divided by chunk_slots */
};

struct get_reply {
	uint64_t tenancy;
	uint64_t found; /* bit N for the Nth page asked for */
	uint32_t chunk_slots, window_count;
	struct chunk_window windows[GET_WINDOWS_MAX];
};

struct exchange_request {
	uint64_t passed;    /* pages read since the last exchange that were not offered */
	uint64_t volume;    /* the mount's, or 0 */
	uint32_t hit_count; /* one-sided READs, which the lender did not see */
	uint32_t free_count, put_count;
	uint32_t wants_room; /* 1 if pages have lately gone to the backing store for want of RAM */
};

struct exchange_reply {
	uint64_t tenancy;  /* never 0; a new value means that all earlier slots are void */
	uint64_t room;	   /* pages that this borrower could add without displacing its own */
	uint64_t capacity; /* pages that the lender could hold in all */
	uint32_t chunk_slots, put_count, notice_count, window_count;
	uint32_t more_notices;
	uint32_t volume_pages; /* that the lender has of the request's volume */
};

static_assert(sizeof(struct page_seal) == 24 && sizeof(struct page_ref) == 16 &&
		      sizeof(struct chunk_window) == 16 && sizeof(struct get_reply) == 88 &&
		      sizeof(struct exchange_request) == 32 && sizeof(struct exchange_reply) == 48,
	      "the wire format is fixed");
static_assert(BATCH_PAGES * (sizeof(struct page_seal) + PAGE_BYTES) <= RPC_BULK_MAX &&
		      1 + BATCH_PAGES <= RPC_PARTS_MAX,
	      "a batch fits a message");
static_assert(sizeof(struct exchange_request) +
			      (EXCHANGE_HITS_MAX + EXCHANGE_FREES_MAX + BATCH_PAGES) *
				      sizeof(struct page_ref) <=
		      RPC_HEAD_MAX,
	      "the largest request fits a message");
static_assert(sizeof(struct exchange_reply) +
			      (EXCHANGE_NOTICES_MAX + 2 * BATCH_PAGES) * sizeof(struct page_ref) <=
		      RPC_HEAD_MAX,
	      "the largest reply fits a message");

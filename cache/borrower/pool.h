/* cache/borrower/pool.h: pages that a user asks to have pooled, dropped or located. Warmed pages
 * never enter the kernel's cache, so neither the filter nor capture has a say in them. Most of this
 * concerns private pages; a volume's are found and dropped by the surveys of
 * cache/borrower/volume.h. Threads: any. borrower_warm_put and borrower_time_parts wait for
 * peers. */
#pragma once

#include "cache/borrower/borrower.h"

#define NO_HOLDER UINT16_MAX

struct outlook {
	uint64_t room, held, capacity; /* pages, at the lenders that take them now */
	uint64_t unfreed;
	uint64_t assured;	/* what minimums could still take from others */
	bool capped;		/* some class has a maximum */
	unsigned lenders, slow; /* those that take pages, and how many of them are slow */
	unsigned down, unasked; /* of the others */
};

struct outlook borrower_outlook(struct borrower *borrower, struct job job);

/* Copies the name of a peer, or of this node for its own lender. False if there is no such one. */
bool borrower_peer_name(struct borrower *borrower, unsigned peer, char *out, size_t size);

unsigned borrower_own_place(struct borrower *borrower);

/* Whether the file's pages may be pooled at all. */
bool borrower_pools(struct borrower *borrower, const struct cached_file *file);

/* Has all that a whole fill of a shared file has read from the store put, as warmed pages, even at
 * homes that were too slow to be asked for a lease. Returns how many pages that is. */
unsigned fill_insist(struct fill *fill);

/* Which lender, of those that can be reached, has each page; NO_HOLDER if none. */
void borrower_locate(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		     unsigned count, uint16_t *holders);

/* Forgets the pages and has their slots freed. Returns how many were pooled. */
unsigned borrower_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
			unsigned count);

/* Up to 64 pages on their way from the backing file to the pool. Masks have bit N for page N. */
struct warming {
	struct fill fill; /* for its range, its pages and its ticket */
	struct job job;
	uint64_t pooled;
};

/* Takes a ticket, for borrower_fill_end, and notes what is pooled already. -ENOTCONN if no lender
 * would take the rest, -EPERM if the file cannot be pooled. */
int borrower_warm_begin(struct borrower *borrower, struct cached_file *file,
			struct warming *warming);

/* Sends the pages in `mask`, and adds to `pooled` those that lenders acknowledge. -ENOSPC if a
 * lender declined any, -EAGAIN if any went astray. */
int borrower_warm_put(struct borrower *borrower, struct warming *warming, uint64_t mask);

struct hit_parts {
	uint64_t trip_ns, open_ns;
};

/* Times a bare round trip to a lender, and the opening of a record made of `page`. */
int borrower_time_parts(struct borrower *borrower, unsigned peer, void *page,
			struct hit_parts *out);

/* cache/borrower/pool.h: pages that a user asks to have pooled, dropped, located or timed, whether
 * they are private or a volume's. Warmed pages never enter the kernel's cache, so neither the
 * filter nor capture has a say in them. Threads: any. Most of these wait for peers. */
#pragma once

#include "cache/borrower/fill.h"

#define NO_PEER UINT16_MAX

/* The pool, in pages, as one job could use it. */
struct pool_outlook {
	uint64_t room;		/* free */
	uint64_t reach;		/* free, or held by pages that warming could displace */
	uint64_t unfreed;	/* evicted, but their lenders have yet to hear of it */
	unsigned lenders, slow; /* those that take pages, and how many of them are slow */
	unsigned down, unasked; /* of the others */
	bool shared;
	bool capped; /* some class has a maximum */
};

struct pool_outlook pool_outlook(struct borrower *borrower, struct job job);

/* Copies the name of a peer, or of this node for its own lender. False if there is no such one. */
bool pool_peer_name(struct borrower *borrower, unsigned peer_id, char *out, size_t size);

/* Masks have bit N for the fill's page N. */
struct pool_warming {
	/* Set by the caller. The second is asked, without the lock, once a private fill has its
	 * range guard: any later change to the file invalidates that. */
	struct job job;
	bool (*is_settled)(const struct fill *fill);

	uint64_t found, loaded; /* pooled already; acknowledged by a lender now */

	/* Why some were left out: -EPERM if they are never pooled, -EBUSY if the file has not
	 * settled, -ENOTCONN if no lender would take them, -ENOSPC if one declined, -EAGAIN if they
	 * went astray. */
	int refusal;
};

/* False if the file is NULL, or its class is never pooled. */
bool pool_accepts(struct borrower *borrower, const struct cached_file *file);

/* Pools an idle fill within one extent of such a file, and ends it. Fails if the store does. */
int pool_warm(struct borrower *borrower, struct fill *fill, struct pool_warming *warming);

struct pool_count {
	uint64_t pages;	     /* that the pool has, or had until they were dropped */
	uint64_t duplicates; /* at a volume's replicas, if they were asked */
	uint64_t unanswered; /* pages whose home could not be asked */
};

/* Gives the lender of each page, among those that can be reached, or NO_PEER. */
struct pool_count pool_locate(struct borrower *borrower, struct cached_file *file, uint64_t first,
			      unsigned count, uint16_t *peer_ids);

struct pool_count pool_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
			     unsigned count);

struct hit_timing {
	uint64_t fetch_ns;
	uint64_t trip_ns; /* a bare round trip to the same lender */
	uint64_t open_ns; /* decrypting and verifying */
	uint16_t peer_id;
	bool one_sided;
};

/* False if the page is no hit. */
bool pool_time_hit(struct borrower *borrower, struct cached_file *file, uint64_t page,
		   struct hit_timing *out);

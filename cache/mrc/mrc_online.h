/* cache/mrc/mrc_online.h: the miss-ratio curve of the present workload under the shipped policy,
 * which is not LRU. It simulates that policy at several sizes, and follows the workload by scoring
 * them on the latest reads only. It takes under 1 MB.
 * Threads: the owner locks. */
#pragma once

#include "cache/mrc/mini_sim.h"
#include "cache/wire/quota_messages.h"

struct curve {
	unsigned count; /* 0 while there are too few reads to tell */
	struct curve_point {
		uint64_t pages;
		double miss_ratio;
	} points[CURVE_POINTS_MAX];   /* by rising size, from 0 */
	uint64_t working_set;	      /* in pages; 0 if next to none was read twice */
	uint64_t reads, recent_reads; /* in all, and those that the curve describes */
	double reads_per_second;      /* over about ten seconds */
};

/* Straight between the points, and level after the last. */
double curve_at(const struct curve *curve, uint64_t pages);

/* A curve as it is stated to a lender of `span` pages, which make a pool of `pool_pages`. */
struct hit_curve hit_curve_of(const struct curve *curve, uint32_t span, double pool_pages);

/* How a page was used. */
struct page_use {
	enum offer_kind offer;
	bool write;
	bool exclusive;
	uint64_t local_pages; /* if exclusive: how many stay in local RAM before they are offered */
};

struct mrc_online;

struct mrc_online *mrc_online_create(enum replace_policy policy,
				     uint64_t now); /* NULL without memory */
void mrc_online_destroy(struct mrc_online *mrc);    /* accepts NULL */

/* The greatest sample_hash of a page that it needs to be told of. */
uint64_t mrc_online_limit(const struct mrc_online *mrc);
void mrc_online_use(struct mrc_online *mrc, uint64_t hash, const struct page_use *use);

/* This many more pages have been read, in the sample or not. */
void mrc_online_count(struct mrc_online *mrc, uint64_t reads, uint64_t now);

void mrc_online_curve(const struct mrc_online *mrc, uint64_t now, struct curve *out);

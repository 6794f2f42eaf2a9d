/* cache/mrc/sample.h: picks the pages that stand for all, and sorts their reuse distances into
 * buckets. A page is in the sample of rate r if its hash is below r * 2^64, so a smaller sample is
 * part of every larger one. */
#pragma once

#include "cache/policy/log_bucket.h"

#define SAMPLE_ALL UINT64_MAX

/* One-to-one. Each aligned run of 2^k pages has exactly one in the sample of rate 2^-k, at a place
 * that depends on the run (Owen's scrambling). So a file's size is measured almost without error,
 * and no stride is favoured. Every step carries only upwards, which keeps that property. */
static inline uint64_t sample_hash(uint64_t page)
{
	uint64_t x = __builtin_bswap64(page);
	x = (x & 0x0f0f0f0f0f0f0f0f) << 4 | (x >> 4 & 0x0f0f0f0f0f0f0f0f);
	x = (x & 0x3333333333333333) << 2 | (x >> 2 & 0x3333333333333333);
	x = (x & 0x5555555555555555) << 1 | (x >> 1 & 0x5555555555555555);
	x += 0x9e3779b97f4a7c15;
	x ^= x * 0xbf58476d1ce4e5ba;
	x = x * 0xff51afd7ed558ccd + 0xc4ceb9fe1a85ec53;
	x ^= x * 0x94d049bb133111ec;
	x ^= x * 0xd6e8feb86659fd92;
	return x;
}

/* How many pages one stands for, in the sample of hashes up to `limit`. */
static inline double sample_weight(uint64_t limit)
{
	return 0x1p64 / ((double)limit + 1);
}

/* A distance is kept to this many binary places, and is below 2^DISTANCE_BITS. */
enum {
	DISTANCE_PLACES = 8,
	DISTANCE_BITS = 36,
	DISTANCE_BUCKETS = (DISTANCE_BITS - DISTANCE_PLACES + 1) << DISTANCE_PLACES,
};

static inline uint32_t distance_bucket(double distance)
{
	const uint64_t longest = ((uint64_t)1 << DISTANCE_BITS) - 1;
	uint64_t whole = distance < (double)longest ? (uint64_t)distance : longest;
	return log_bucket(whole, DISTANCE_PLACES);
}

/* The shortest distance in the bucket. */
static inline uint64_t distance_from(uint32_t bucket)
{
	return log_bucket_start(bucket, DISTANCE_PLACES);
}

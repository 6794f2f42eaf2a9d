/* cache/policy/log_bucket.h: sorts ages and distances into buckets, 2^bits to each doubling, for
 * the policies and curves that keep histograms of them. */
#pragma once

#include <stdint.h>

static inline uint32_t log_bucket(uint64_t value, unsigned bits)
{
	unsigned shift = value >> bits ? 63 - bits - (unsigned)__builtin_clzll(value) : 0;
	return (shift << bits) + (uint32_t)(value >> shift);
}

/* The least value in the bucket. */
static inline uint64_t log_bucket_start(uint32_t bucket, unsigned bits)
{
	unsigned shift = bucket >> bits ? (bucket >> bits) - 1 : 0;
	return (uint64_t)(bucket - (shift << bits)) << shift;
}

/* base/util.h: units and the few macros that C lacks. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

/* The unit of caching, on the wire and in every counter, whatever the machine's own page size. */
#define PAGE_BYTES ((size_t)4096)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline uint64_t clamp_u64(uint64_t value, uint64_t low, uint64_t high)
{
	return min_u64(max_u64(value, low), high);
}

/* a - b, or 0 if that would be negative. */
static inline uint64_t less(uint64_t a, uint64_t b)
{
	return a > b ? a - b : 0;
}

/* Masks of up to 64 pages. The last two take one that is not empty. */
static inline uint64_t low_bits(uint64_t count)
{
	return count < 64 ? (1ULL << count) - 1 : UINT64_MAX;
}

static inline unsigned bits_set(uint64_t mask)
{
	return (unsigned)__builtin_popcountll(mask);
}

static inline unsigned first_bit(uint64_t mask)
{
	return (unsigned)__builtin_ctzll(mask);
}

static inline unsigned bits_end(uint64_t mask)
{
	return 64 - (unsigned)__builtin_clzll(mask);
}

/* How many pages it takes to hold this many bytes. */
static inline uint64_t pages_in(uint64_t bytes)
{
	return bytes / PAGE_BYTES + (bytes % PAGE_BYTES != 0);
}

/* Spreads every input bit over the result. One-to-one, and not secret. */
static inline uint64_t mix64(uint64_t x)
{
	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
	x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
	return x ^ (x >> 31);
}

/* A seeded generator (SplitMix64), for sampling and for tests that replay. Not secret. */
static inline uint64_t random_next(uint64_t *state)
{
	return mix64(*state += 0x9e3779b97f4a7c15);
}

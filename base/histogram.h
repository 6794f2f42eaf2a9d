/* base/histogram.h: how long things took, in ten buckets to a decade from 1 us to 10 s. All zeros
 * is an empty one.
 * Threads: any may add and read, and none waits. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "base/stripe.h"

enum { HISTOGRAM_BUCKETS = 72 };

struct histogram {
	struct histogram_stripe {
		atomic_uint_least64_t counts[HISTOGRAM_BUCKETS];
		atomic_uint_least64_t sum_ns;
		char gap[CACHE_LINE_BYTES];
	} stripes[STRIPES];
};

/* A histogram at one moment, or what was added between two. */
struct distribution {
	uint64_t counts[HISTOGRAM_BUCKETS];
	uint64_t count, sum_ns;
};

/* The longest time that a bucket holds; UINT64_MAX for the last. */
uint64_t histogram_bound(unsigned bucket);
unsigned histogram_bucket(uint64_t ns);

void histogram_add(struct histogram *histogram, uint64_t ns);
struct distribution histogram_read(const struct histogram *histogram);

struct distribution distribution_since(const struct distribution *now,
				       const struct distribution *then);

/* The time within which that share (0 to 1) of them ended, to within its bucket; 0 if empty. */
uint64_t distribution_quantile(const struct distribution *distribution, double share);

#include "base/histogram.h"

#include <assert.h>

#include "base/util.h"

enum { DECADE_BUCKETS = 10 };

/* Round numbers, a near-constant ratio apart. */
#define DECADE(unit) \
	100 * (unit), 125 * (unit), 160 * (unit), 200 * (unit), 250 * (unit), 320 * (unit), \
		400 * (unit), 500 * (unit), 640 * (unit), 800 * (unit)

static const uint64_t bounds[] = {
	DECADE(10ULL),	     DECADE(100ULL),	DECADE(1000ULL),
	DECADE(10000ULL),    DECADE(100000ULL), DECADE(1000000ULL),
	DECADE(10000000ULL), 10000000000ULL,	UINT64_MAX,
};

static_assert(COUNT_OF(bounds) == HISTOGRAM_BUCKETS, "each bucket has a bound");

uint64_t histogram_bound(unsigned bucket)
{
	return bounds[bucket];
}

unsigned histogram_bucket(uint64_t ns)
{
	unsigned bucket = 0;
	while (bucket + DECADE_BUCKETS < HISTOGRAM_BUCKETS && ns > bounds[bucket + DECADE_BUCKETS])
		bucket += DECADE_BUCKETS;
	while (ns > bounds[bucket])
		bucket++;
	return bucket;
}

void histogram_add(struct histogram *histogram, uint64_t ns)
{
	struct histogram_stripe *stripe = &histogram->stripes[stripe_here(STRIPES)];
	atomic_fetch_add_explicit(&stripe->counts[histogram_bucket(ns)], 1, memory_order_relaxed);
	atomic_fetch_add_explicit(&stripe->sum_ns, ns, memory_order_relaxed);
}

struct distribution histogram_read(const struct histogram *histogram)
{
	struct distribution out = { 0 };
	for (unsigned at = 0; at < STRIPES; at++) {
		const struct histogram_stripe *stripe = &histogram->stripes[at];
		out.sum_ns += stripe->sum_ns;
		for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
			uint64_t count =
				atomic_load_explicit(&stripe->counts[i], memory_order_relaxed);
			out.counts[i] += count;
			out.count += count;
		}
	}
	return out;
}

struct distribution distribution_since(const struct distribution *now,
				       const struct distribution *then)
{
	struct distribution out = { .sum_ns = now->sum_ns - min_u64(then->sum_ns, now->sum_ns) };
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
		out.counts[i] = now->counts[i] - min_u64(then->counts[i], now->counts[i]);
		out.count += out.counts[i];
	}
	return out;
}

uint64_t distribution_quantile(const struct distribution *distribution, double share)
{
	if (!distribution->count)
		return 0;
	double rank = share * (double)distribution->count;
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS - 1; i++) {
		double count = (double)distribution->counts[i];
		uint64_t low = i ? bounds[i - 1] : 0;
		if (count > 0 && rank <= count)
			return low + (uint64_t)((double)(bounds[i] - low) * rank / count);
		rank -= count;
	}
	return bounds[HISTOGRAM_BUCKETS - 2];
}

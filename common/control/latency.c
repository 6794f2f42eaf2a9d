#include "common/control/latency.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "common/control/fields.h"

struct bucket_name {
	char text[24];
};

static struct bucket_name bucket_name(unsigned bucket)
{
	struct bucket_name name = { "inf" };
	if (bucket < HISTOGRAM_BUCKETS - 1)
		snprintf(name.text, sizeof(name.text), "%" PRIu64, histogram_bound(bucket));
	return name;
}

static json_int_t as_integer(uint64_t count)
{
	return (json_int_t)min_u64(count, INT64_MAX);
}

static uint64_t as_count(const json_t *integer)
{
	return json_integer_value(integer) > 0 ? (uint64_t)json_integer_value(integer) : 0;
}

static double quantile_us(const struct distribution *distribution, double share)
{
	return (double)distribution_quantile(distribution, share) / (double)MICROSECOND;
}

json_t *latency_describe(const struct distribution *distribution)
{
	json_t *buckets = json_object();
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
		if (distribution->counts[i])
			field_set_count(&buckets, bucket_name(i).text, distribution->counts[i]);
	return json_pack("{sI sI sf sf sf sf so}", "count", as_integer(distribution->count),
			 "sum_ns", as_integer(distribution->sum_ns), "p50_us",
			 quantile_us(distribution, 0.5), "p90_us", quantile_us(distribution, 0.9),
			 "p99_us", quantile_us(distribution, 0.99), "p999_us",
			 quantile_us(distribution, 0.999), "buckets_ns", buckets);
}

struct distribution latency_parse(const json_t *latency)
{
	const json_t *buckets = json_object_get(latency, "buckets_ns");
	struct distribution out = { .sum_ns = as_count(json_object_get(latency, "sum_ns")) };
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++) {
		out.counts[i] = as_count(json_object_get(buckets, bucket_name(i).text));
		out.count += out.counts[i];
	}
	return out;
}

#include "common/control/curve_message.h"

#include <math.h>
#include <stdlib.h>

#include "common/control/fields.h"

enum {
	STEPS_PER_DOUBLING = 8,
	DOUBLINGS_MAX = 40,
	LIVE_PAGES_LEAST = 256,
	LANDMARKS = 5,
	SHAPE_MAX = STEPS_PER_DOUBLING * DOUBLINGS_MAX + LANDMARKS + 1,
};

/* A curve of either kind. */
struct curve_source {
	const struct curve *live;
	const struct reuse *reuse;
	uint64_t reads, working_set;
	uint64_t smallest, level_from; /* the sizes between which it is worth drawing */
};

static int compare_sizes(const void *a, const void *b)
{
	uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
	return (left > right) - (left < right);
}

static unsigned sort_sizes(uint64_t *sizes, unsigned count)
{
	qsort(sizes, count, sizeof(*sizes), compare_sizes);
	unsigned kept = 0;
	for (unsigned i = 0; i < count; i++)
		if (!kept || sizes[i] != sizes[kept - 1])
			sizes[kept++] = sizes[i];
	return kept;
}

/* Even steps on a logarithmic scale, and the sizes that a reader will ask about. */
static unsigned choose_shape(const struct curve_source *source, uint64_t pool,
			     uint64_t sizes[SHAPE_MAX])
{
	uint64_t most = min_u64(max_u64(2 * pool, source->level_from * 5 / 4), CURVE_PAGES_MAX);
	unsigned count = 0;
	for (unsigned step = 0; !count || sizes[count - 1] < max_u64(most, 16 * source->smallest) ||
				step % STEPS_PER_DOUBLING != 1;
	     step++)
		sizes[count++] = (uint64_t)round((double)source->smallest *
						 exp2((double)step / STEPS_PER_DOUBLING));
	const uint64_t landmarks[LANDMARKS] = { pool / 2, pool, 2 * pool, source->working_set,
						source->working_set - (source->working_set > 0) };
	for (unsigned i = 0; i < LANDMARKS; i++)
		if (landmarks[i])
			sizes[count++] = landmarks[i];
	return sort_sizes(sizes, count);
}

static json_t *describe_point(const struct curve_source *source, uint64_t pages, double misses)
{
	double ratio = source->live    ? curve_at(source->live, pages)
		       : source->reads ? misses / (double)source->reads
				       : 1;
	return json_pack("{sIsIsfso*}", "pages", (json_int_t)pages, "bytes",
			 (json_int_t)pages * (json_int_t)PAGE_BYTES, "miss_ratio", ratio, "misses",
			 source->reuse ? json_integer(llround(misses)) : NULL);
}

static json_t *describe_points(const struct curve_source *source, const uint64_t *sizes,
			       unsigned count)
{
	uint64_t *sorted = calloc(count + 1, sizeof(*sorted));
	double *misses = calloc(count + 1, sizeof(*misses));
	json_t *points = sorted && misses ? json_array() : NULL;
	for (unsigned i = 0; points && i < count; i++)
		sorted[i] = sizes[i];
	unsigned distinct = points ? sort_sizes(sorted, count) : 0;
	if (source->reuse)
		reuse_misses(source->reuse, sorted, distinct, misses);
	for (unsigned i = 0; points && i < count; i++) {
		const uint64_t *at =
			bsearch(&sizes[i], sorted, distinct, sizeof(*sorted), compare_sizes);
		field_append(&points, describe_point(source, sizes[i], misses[at - sorted]));
	}
	free(sorted);
	free(misses);
	return points;
}

static json_t *count_or_null(bool known, uint64_t count)
{
	return known ? json_integer((json_int_t)count) : json_null();
}

/* Adds what both kinds have. */
static json_t *complete(json_t *message, const struct curve_source *source,
			const struct curve_request *wanted)
{
	uint64_t shape[SHAPE_MAX];
	unsigned count = choose_shape(source, wanted->pool_pages, shape);
	field_set_count(&message, "reads", source->reads);
	field_set(&message, "working_set_pages",
		  count_or_null(source->working_set, source->working_set));
	field_set(&message, "pool_pages", count_or_null(wanted->has_pool, wanted->pool_pages));
	field_set(&message, "curve", describe_points(source, wanted->sizes, wanted->size_count));
	field_set(&message, "shape", describe_points(source, shape, count));
	return message;
}

json_t *curve_message_live(const struct curve *curve, const struct curve_request *wanted)
{
	struct curve_source source = { .live = curve,
				       .reads = curve->reads,
				       .working_set = curve->working_set,
				       .smallest = LIVE_PAGES_LEAST,
				       .level_from = curve->working_set };
	for (unsigned i = 1; i < curve->count; i++)
		if (curve->points[i - 1].miss_ratio > curve->points[i].miss_ratio + 0.02)
			source.level_from = max_u64(source.level_from, curve->points[i].pages / 2);
	return complete(json_pack("{sbsbsIsf}", "ready", curve->count > 0, "exact", false,
				  "recent_reads", (json_int_t)curve->recent_reads,
				  "reads_per_second", round(curve->reads_per_second)),
			&source, wanted);
}

json_t *curve_message_lru(const struct reuse *reuse, const struct curve_request *wanted)
{
	struct reuse_summary summary = reuse_summary(reuse);
	struct curve_source source = { .reuse = reuse,
				       .reads = summary.reads,
				       .working_set = summary.working_set,
				       .smallest = 1,
				       .level_from = summary.working_set ?: summary.first_touches };
	return complete(json_pack("{sbsbsIsI}", "ready", summary.reads > 0, "exact", summary.exact,
				  "first_touches", (json_int_t)summary.first_touches,
				  "memory_bytes", (json_int_t)summary.bytes),
			&source, wanted);
}

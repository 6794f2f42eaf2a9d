#include "common/control/summary.h"

#include <math.h>

#include "common/control/fields.h"

#define FIGURE_MAX 1e15 /* which a double holds exactly */
enum { TEXT_BYTES = 160 };

static const struct {
	const char *group, *name;
} sums[] = {
	{ "reads", "pages" },
	{ "reads", "peer_hits" },
	{ "reads", "backing" },
	{ "reads", "peer_hits_1m" },
	{ "reads", "backing_1m" },
	{ "throughput", "peer_bytes_per_second" },
	{ "throughput", "backing_bytes_per_second" },
	{ "puts", "sent" },
	{ "borrower", "pooled_pages" },
	{ "lender", "bytes" },
	{ "lender", "budget_bytes" },
	{ "lender", "limit_bytes" },
};

double hit_ratio(uint64_t hits, uint64_t misses)
{
	return hits ? (double)hits / ((double)hits + (double)misses) : 0;
}

static double figure(const json_t *object, const char *name)
{
	return fmax(-FIGURE_MAX, fmin(field_number(object, name), FIGURE_MAX));
}

static json_int_t count(const json_t *object, const char *name)
{
	return (json_int_t)fmax(0, figure(object, name));
}

static json_t *short_text(const json_t *text)
{
	char escaped[TEXT_BYTES];
	return json_string(text_escape(escaped, sizeof(escaped), json_string_value(text) ?: ""));
}

static json_t *merge_mounts(const json_t *summaries)
{
	size_t i, j;
	const json_t *summary, *mount;
	json_t *mounts = json_array();
	json_array_foreach (summaries, i, summary)
		json_array_foreach (json_object_get(summary, "mounts"), j, mount)
			if (json_is_string(mount) && json_array_size(mounts) < SUMMARY_MOUNTS_MAX)
				json_array_append_new(mounts, short_text(mount));
	return mounts;
}

static int add_sums(json_t *total, const json_t *summaries)
{
	int failed = 0;
	for (size_t at = 0; at < COUNT_OF(sums); at++) {
		size_t i;
		const json_t *summary;
		json_int_t sum = 0;
		json_array_foreach (summaries, i, summary)
			sum = (json_int_t)min_u64(
				sum + count(json_object_get(summary, sums[at].group),
					    sums[at].name),
				INT64_MAX / 2);
		if (!json_object_get(total, sums[at].group))
			json_object_set_new(total, sums[at].group, json_object());
		failed |= json_object_set_new(json_object_get(total, sums[at].group), sums[at].name,
					      json_integer(sum));
	}
	return failed;
}

/* Every mount of a volume counts all of its pages, so the total is to count them once. Returns how
 * many the sum has too many. */
static json_int_t merge_volumes(const json_t *summaries, json_t *merged)
{
	size_t i;
	const char *name;
	json_t *summary, *unused;
	json_int_t excess = 0;
	json_array_foreach (summaries, i, summary) {
		json_t *volumes = json_object_get(summary, "volumes");
		json_object_foreach (volumes, name, unused) {
			char key[TEXT_BYTES];
			text_escape(key, sizeof(key), name);
			json_int_t pages = count(volumes, name), known = count(merged, key);
			if (!json_object_get(merged, key) &&
			    json_object_size(merged) == SUMMARY_VOLUMES_MAX)
				continue;
			excess = (json_int_t)min_u64(excess + min_u64(pages, known), INT64_MAX / 2);
			json_object_set_new(merged, key,
					    json_integer((json_int_t)max_u64(pages, known)));
		}
	}
	return excess;
}

static int add_volumes(json_t *total, const json_t *summaries)
{
	json_t *volumes = json_object(), *borrower = json_object_get(total, "borrower");
	uint64_t excess = (uint64_t)merge_volumes(summaries, volumes);
	uint64_t pooled = less((uint64_t)count(borrower, "pooled_pages"), excess);
	return json_object_set_new(total, "volumes", volumes) ||
	       json_object_set_new(borrower, "pooled_pages", json_integer((json_int_t)pooled));
}

static int add_ratio(json_t *reads, const char *name, const char *hits, const char *misses)
{
	return json_object_set_new(reads, name,
				   json_real(hit_ratio(count(reads, hits), count(reads, misses))));
}

json_t *summary_merge(const json_t *summaries)
{
	size_t i;
	const json_t *summary, *first = json_array_get(summaries, 0);
	double saved = 0;
	json_array_foreach (summaries, i, summary)
		saved += figure(summary, "time_saved_seconds");
	/* clang-format off */
	json_t *total = json_pack("{so sI so sI sI sf}",
		"version", short_text(json_object_get(first, "version")),
		"uptime_seconds", count(first, "uptime_seconds"),
		"mounts", merge_mounts(summaries),
		"peer_count", count(first, "peer_count"),
		"peers_up", count(first, "peers_up"),
		"time_saved_seconds", saved);
	/* clang-format on */
	if (!add_sums(total, summaries) && !add_volumes(total, summaries) &&
	    !add_ratio(json_object_get(total, "reads"), "hit_ratio", "peer_hits", "backing") &&
	    !add_ratio(json_object_get(total, "reads"), "hit_ratio_1m", "peer_hits_1m",
		       "backing_1m"))
		return total;
	json_decref(total);
	return NULL;
}

json_t *summary_of(const json_t *stats)
{
	size_t i;
	const json_t *peer, *peers = json_object_get(stats, "peers");
	json_int_t up = 0;
	json_array_foreach (peers, i, peer)
		up += field_is(peer, "state", "up");

	const json_t *borrower = json_object_get(stats, "borrower");
	const char *volume = field_string(borrower, "volume");
	json_t *volumes = json_object();
	if (volume)
		json_object_set(volumes, volume, json_object_get(borrower, "volume_pages"));
	json_t *parts = json_pack("[{s[O?] so sI sI}]", "mounts", json_object_get(stats, "mount"),
				  "volumes", volumes, "peer_count",
				  (json_int_t)json_array_size(peers), "peers_up", up);
	json_t *summary = NULL;
	if (!json_object_update_missing(json_array_get(parts, 0), (json_t *)stats))
		summary = summary_merge(parts);
	json_decref(parts);
	return summary;
}

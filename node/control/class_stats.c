#include "node/control/class_stats.h"

#include "cache/borrower/classes.h"
#include "common/control/control.h"

static json_t *count(uint64_t value)
{
	return json_integer((json_int_t)min_u64(value, INT64_MAX));
}

static json_t *describe_class(const struct class_report *row)
{
	const struct class_rule *rule = &row->rule;
	uint64_t attainable = min_u64(row->attainable_pages * PAGE_BYTES, rule->min_bytes);
	const char *reason = attainable ? "the lenders have too little room beside other minimums"
					: "no lender can hold any of it";
	/* clang-format off */
	return json_pack("{so so so so so ss so so sf sb so ss?}",
		"name", control_text(rule->name),
		"pages", count(row->pages),
		"bytes", count(row->pages * PAGE_BYTES),
		"min_bytes", count(rule->min_bytes),
		"max_bytes", rule->max_bytes == NO_MAXIMUM ? json_null() : count(rule->max_bytes),
		"policy", class_policy_name(rule),
		"peer_hits", count(row->hits),
		"backing", count(row->misses),
		"hit_ratio", hit_ratio(row->hits, row->misses),
		"min_met", row->min_met,
		"min_attainable_bytes", count(attainable),
		"reason", row->min_met ? NULL : reason);
	/* clang-format on */
}

json_t *class_stats_describe(const struct daemon *daemon)
{
	struct class_report rows[CLASSES_MAX];
	unsigned row_count = daemon->borrower ? borrower_class_reports(daemon->borrower, rows) : 0;
	json_t *classes = json_array();
	for (unsigned i = 0; i < row_count; i++) {
		if (json_array_append_new(classes, describe_class(&rows[i]))) {
			json_decref(classes);
			return NULL;
		}
	}
	return classes;
}

/* common/control/curve_message.h: a miss-ratio curve as the daemon sends it, and as lendfsctl makes
 * it from a trace. "shape" has enough points to draw it, and "curve" one for each size that was
 * asked for. docs/sizing.md lists the other members. Each returns NULL without memory. */
#pragma once

#include <jansson.h>

#include "cache/mrc/mrc_online.h"
#include "cache/mrc/reuse.h"

/* As many as fit in a request. */
enum { CURVE_REQUEST_SIZES_MAX = 256 };

#define CURVE_PAGES_MAX ((uint64_t)1 << 38)

struct curve_request {
	const uint64_t *sizes; /* in pages, in any order */
	unsigned size_count;
	bool has_pool;
	uint64_t pool_pages;
};

json_t *curve_message_live(const struct curve *curve, const struct curve_request *wanted);
json_t *curve_message_lru(const struct reuse *reuse, const struct curve_request *wanted);

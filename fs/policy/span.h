/* fs/policy/span.h: a range of a file's bytes. */
#pragma once

#include <stdbool.h>

#include "base/util.h"

/* Bytes [start, end); all zeros is empty. */
struct span {
	uint64_t start, end;
};

#define WHOLE_FILE ((struct span){ 0, UINT64_MAX })

static inline bool span_empty(struct span span)
{
	return span.start >= span.end;
}

/* Widens it to cover `more` too. */
static inline void span_include(struct span *span, struct span more)
{
	if (span_empty(*span))
		*span = more;
	else if (!span_empty(more))
		*span = (struct span){ min_u64(span->start, more.start),
				       max_u64(span->end, more.end) };
}

static inline struct span span_overlap(struct span a, struct span b)
{
	return (struct span){ max_u64(a.start, b.start), min_u64(a.end, b.end) };
}

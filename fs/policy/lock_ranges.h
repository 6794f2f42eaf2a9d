/* fs/policy/lock_ranges.h: the byte ranges that one owner has locked in one file. Pure. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum { RANGES_MAX = 1 << 16 };

struct range {
	uint64_t first, last; /* at most INT64_MAX */
	int type;	      /* F_RDLCK or F_WRLCK; in a change, F_UNLCK too */
};

/* In order, with no overlap, and no two of a type that touch. All zeros is empty. */
struct ranges {
	struct range *items; /* the owner frees it */
	size_t count;
};

/* Makes the ranges that `change` would leave. -ENOLCK if there is no room for them. */
int ranges_change(const struct ranges *ranges, struct range change, struct ranges *out);

/* The first range that keeps another owner from locking `wanted`, or NULL. */
const struct range *ranges_conflict(const struct ranges *ranges, struct range wanted);

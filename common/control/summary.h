/* common/control/summary.h: the few figures that stand for a node in `stats --cluster`. They keep
 * the names that they have in the stats. Pure. The caller owns each result, which is NULL without
 * memory. */
#pragma once

#include <jansson.h>
#include <stdint.h>

enum { SUMMARY_BYTES_MAX = 12 * 1024, SUMMARY_MOUNTS_MAX = 8, SUMMARY_VOLUMES_MAX = 16 };

double hit_ratio(uint64_t hits, uint64_t misses); /* 0 if nothing was read */

json_t *summary_of(const json_t *stats);

/* Adds up an array of summaries; what cannot be added is the first one's. They may be anybody's
 * JSON: the result has only the known members, with numbers in range and text escaped and cut, and
 * takes less than SUMMARY_BYTES_MAX. */
json_t *summary_merge(const json_t *summaries);

#include "cache/policy/sync_scan.h"

#include <stdlib.h>

#include "cache/policy/log_bucket.h"
#include "cache/wire/volume_messages.h"

enum {
	SAMPLED = 4, /* one page in so many */
	WINDOW_LEAST = 256,
	WINDOW_MOST = 1024,
	/* A slot is taken to give a hit for every so many requests at least, so that a few
	 * stragglers do not make for a long lag. */
	LEAST_HITS = 16,
	MARGIN = 4, /* in favour of the pages that are held */
};

struct sync_scan_fill {
	uint32_t at;
	uint16_t tag, reader; /* a tag is never 0 */
};

bool sync_scan_init(struct sync_scan *scan, size_t slots)
{
	*scan = (struct sync_scan){ .fill_count = slots / SAMPLED + EXTENT_PAGES };
	scan->fills = calloc(scan->fill_count, sizeof(*scan->fills));
	return scan->fills;
}

void sync_scan_destroy(struct sync_scan *scan)
{
	free(scan->fills);
}

static uint16_t tag_of(uint64_t name)
{
	return (uint16_t)(mix64(name) | 1);
}

/* NULL if the page is not in the sample. An extent's pages are neighbours. */
static struct sync_scan_fill *fill_of(const struct sync_scan *scan, uint64_t name)
{
	uint64_t position = mix64(extent_of_name(name)) + name % EXTENT_PAGES;
	return position % SAMPLED ? NULL : &scan->fills[position / SAMPLED % scan->fill_count];
}

void sync_scan_note_fill(struct sync_scan *scan, uint64_t name, uint64_t reader)
{
	struct sync_scan_fill *fill = fill_of(scan, name);
	scan->clock++;
	if (fill)
		*fill = (struct sync_scan_fill){ scan->clock, tag_of(name),
						 (uint16_t)mix64(reader) };
}

void sync_scan_note_get(struct sync_scan *scan, uint64_t name, uint64_t reader, bool hit,
			uint64_t pool)
{
	const struct sync_scan_fill *fill = fill_of(scan, name);
	if (!fill)
		return;
	uint32_t behind = scan->clock - fill->at;
	if (fill->tag == tag_of(name) && fill->reader != (uint16_t)mix64(reader) &&
	    behind < pool / 2)
		scan->followed[log_bucket(behind, 1)]++;
	else
		scan->hits += hit;

	if (++scan->requests < clamp_u64(pool / 8 / SAMPLED, WINDOW_LEAST, WINDOW_MOST))
		return;
	scan->requests /= 2;
	scan->hits /= 2;
	for (unsigned bucket = 0; bucket < SYNC_SCAN_BUCKETS; bucket++)
		scan->followed[bucket] /= 2;
}

uint64_t sync_scan_lag(const struct sync_scan *scan, uint64_t pool)
{
	double slot_worth = (scan->hits + (double)scan->requests / LEAST_HITS) / (double)(pool + 1);
	double followed = 0, best = 0;
	uint64_t chosen = 0;
	for (unsigned bucket = 0; bucket < SYNC_SCAN_BUCKETS; bucket++) {
		uint64_t end = log_bucket_start(bucket + 1, 1);
		if (end > pool)
			break;
		uint64_t length = clamp_u64(end, pool / 64, pool / 2);
		followed += scan->followed[bucket];
		double gain = followed - MARGIN * slot_worth * (double)length;
		if (gain > best) {
			best = gain;
			chosen = length;
		}
	}
	return chosen;
}

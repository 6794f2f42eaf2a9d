#include "cache/policy/sync_scan.h"

#include <stdlib.h>

#include "base/util.h"
#include "cache/wire/volume_messages.h"

enum {
	SAMPLED = 4, /* one page in so many */
	WINDOW_LEAST = 256,
	WINDOW_MOST = 1024,
	/* A slot is taken to give a hit for every so many requests at least, so that a few
	 * stragglers do not make a long convoy. */
	LEAST_HITS = 16,
	MARGIN = 4, /* in favour of the pages that are held */
};

struct arrival {
	uint32_t at;
	uint16_t tag, reader; /* a tag is never 0 */
};

bool convoy_init(struct convoy *convoy, size_t slots)
{
	*convoy = (struct convoy){ .arrival_count = slots / SAMPLED + EXTENT_PAGES };
	convoy->arrivals = calloc(convoy->arrival_count, sizeof(*convoy->arrivals));
	return convoy->arrivals;
}

void convoy_destroy(struct convoy *convoy)
{
	free(convoy->arrivals);
}

static uint16_t tag_of(uint64_t name)
{
	return (uint16_t)(mix64(name) | 1);
}

/* NULL if the page is not in the sample. An extent's pages are neighbours. */
static struct arrival *arrival_of(const struct convoy *convoy, uint64_t name)
{
	uint64_t place = mix64(extent_of_name(name)) + name % EXTENT_PAGES;
	return place % SAMPLED ? NULL : &convoy->arrivals[place / SAMPLED % convoy->arrival_count];
}

void convoy_brought(struct convoy *convoy, uint64_t name, uint64_t reader)
{
	struct arrival *arrival = arrival_of(convoy, name);
	convoy->clock++;
	if (arrival)
		*arrival = (struct arrival){ convoy->clock, tag_of(name), (uint16_t)mix64(reader) };
}

/* Spans end at 3, 4, 6, 8, 12 and so on. */
static unsigned span_of(uint32_t distance)
{
	unsigned shift = 30 - (unsigned)__builtin_clz(distance | 2);
	return 2 * shift + (distance >> shift & 1);
}

static uint64_t end_of(unsigned span)
{
	return (3ULL + span % 2) << span / 2;
}

void convoy_asked(struct convoy *convoy, uint64_t name, uint64_t reader, bool hit, uint64_t pool)
{
	const struct arrival *arrival = arrival_of(convoy, name);
	if (!arrival)
		return;
	uint32_t behind = convoy->clock - arrival->at;
	if (arrival->tag == tag_of(name) && arrival->reader != (uint16_t)mix64(reader) &&
	    behind < pool / 2)
		convoy->followed[span_of(behind)]++;
	else
		convoy->hits += hit;

	if (++convoy->requests < clamp_u64(pool / 8 / SAMPLED, WINDOW_LEAST, WINDOW_MOST))
		return;
	convoy->requests /= 2;
	convoy->hits /= 2;
	for (unsigned span = 0; span < CONVOY_SPANS; span++)
		convoy->followed[span] /= 2;
}

uint64_t convoy_length(const struct convoy *convoy, uint64_t pool)
{
	double slot_worth =
		(convoy->hits + (double)convoy->requests / LEAST_HITS) / (double)(pool + 1);
	double followed = 0, best = 0;
	uint64_t chosen = 0;
	for (unsigned span = 0; span < CONVOY_SPANS && end_of(span) <= pool; span++) {
		uint64_t length = clamp_u64(end_of(span), pool / 64, pool / 2);
		followed += convoy->followed[span];
		double gain = followed - MARGIN * slot_worth * (double)length;
		if (gain > best) {
			best = gain;
			chosen = length;
		}
	}
	return chosen;
}

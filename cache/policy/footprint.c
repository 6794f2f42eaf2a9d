#include "cache/policy/footprint.h"

#include "base/clock.h"
#include "base/util.h"

/* Longer than a job stops reading to save a checkpoint or to evaluate. */
#define REMEMBERED_FOR (300 * SECOND)
#define PAUSE SECOND /* after which it may have turned to other data */
enum { RETURNS_TO_FIT = 4 };

static bool is_recent(uint64_t then, uint64_t now)
{
	return then && now < then + REMEMBERED_FOR;
}

static void note_fill(struct footprint *footprint, const struct footprint_read *read, uint64_t now)
{
	if (!is_recent(footprint->filled_at, now))
		footprint->filled = 0;
	footprint->filled += read->count;
	footprint->filled_at = now;
	footprint->turned_over = read->ram_pages && footprint->filled >= read->ram_pages;
}

static bool note_uncached(struct footprint *footprint, const struct footprint_read *read,
			  uint64_t now)
{
	bool fitted = footprint->returns >= RETURNS_TO_FIT, returned = false;
	uint64_t reach = read->ram_pages / 2, clock = footprint->clock += read->count;
	struct footprint_sample *spare = NULL;
	for (unsigned i = 0; i < FOOTPRINT_SAMPLES; i++) {
		struct footprint_sample *sample = &footprint->samples[i];
		if (sample->name && clock > sample->clock + reach) {
			sample->name = 0;
			footprint->returns = 0;
		} else if (sample->name - read->name < read->count) {
			sample->name = 0;
			returned = true;
		}
		spare = sample->name ? spare : sample;
	}
	if (returned) {
		footprint->returns += footprint->returns < RETURNS_TO_FIT;
		footprint->sample_due = clock;
	} else if (spare &&
		   (clock >= footprint->sample_due || now >= footprint->uncached_at + PAUSE)) {
		/* The middle page, since reads that are not aligned share their ends. */
		*spare = (struct footprint_sample){ read->name + read->count / 2, clock };
		footprint->sample_due = clock + reach / (FOOTPRINT_SAMPLES - 1);
	}
	footprint->uncached_at = now;

	if (fitted || footprint->returns < RETURNS_TO_FIT)
		return false;
	footprint->filled = 0;
	footprint->turned_over = false;
	return true;
}

bool footprint_note(struct footprint *footprint, const struct footprint_read *read, uint64_t now)
{
	if (read->uncached)
		return note_uncached(footprint, read, now);
	note_fill(footprint, read, now);
	return false;
}

bool footprint_exceeds_ram(const struct footprint *footprint, uint64_t now)
{
	return (footprint->turned_over && is_recent(footprint->filled_at, now)) ||
	       (footprint->returns < RETURNS_TO_FIT && is_recent(footprint->uncached_at, now));
}

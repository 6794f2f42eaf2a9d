/* cache/policy/footprint.h: decides whether what a job reads is too much for its RAM, where
 * evictions cannot show it. The borrower calls it for each read.
 *
 * No eviction is seen of a stream that is filtered, but a job that has filled as much as its RAM
 * has turned its cache over. A job that reads past the page cache causes none at all. It is taken
 * to be short until a few of its pages, picked as it goes, all come round again within half its
 * RAM's worth of reading. All zeros is a job that has read nothing.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { FOOTPRINT_SAMPLES = 8 };

struct footprint {
	uint64_t filled, filled_at; /* pages that went to the page cache, with no long pause */
	bool turned_over;

	uint64_t clock, uncached_at; /* pages that went past it */
	struct footprint_sample {
		uint64_t name, clock; /* the name is 0 for none */
	} samples[FOOTPRINT_SAMPLES];
	uint64_t sample_due; /* by the clock */
	unsigned returns;    /* in a row */
};

struct footprint_read {
	uint64_t name; /* of its first page; never 0 */
	unsigned count;
	bool uncached;
	uint64_t ram_pages; /* the job's; 0 if unknown */
};

/* True if this read has just shown that the job's data fits after all. */
bool footprint_note(struct footprint *footprint, const struct footprint_read *read, uint64_t now);

bool footprint_exceeds_ram(const struct footprint *footprint, uint64_t now);

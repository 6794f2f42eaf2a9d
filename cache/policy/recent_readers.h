/* cache/policy/recent_readers.h: counts about how many different readers there have lately been,
 * from a bit for each. hot_extents.c calls it for nodes, and time_saved.c for threads. */
#pragma once

#include <stdint.h>

enum { RECENT_READERS_WORDS = 4 };

/* All zeros has seen none. */
struct recent_readers {
	uint64_t present[RECENT_READERS_WORDS], before[RECENT_READERS_WORDS];
	uint64_t period_ends;
};

static inline void recent_readers_add(struct recent_readers *readers, unsigned bit, uint64_t period,
				      uint64_t now)
{
	if (now >= readers->period_ends) {
		for (unsigned i = 0; i < RECENT_READERS_WORDS; i++) {
			readers->before[i] =
				now < readers->period_ends + period ? readers->present[i] : 0;
			readers->present[i] = 0;
		}
		readers->period_ends = now + period;
	}
	readers->present[bit / 64 % RECENT_READERS_WORDS] |= 1ULL << bit % 64;
}

/* The bits that were set in the period of the last one, or in the period before. */
static inline unsigned recent_readers_count(const struct recent_readers *readers)
{
	unsigned count = 0;
	for (unsigned i = 0; i < RECENT_READERS_WORDS; i++)
		count += (unsigned)__builtin_popcountll(readers->present[i] | readers->before[i]);
	return count;
}

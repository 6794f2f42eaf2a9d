/* cache/policy/volume_readers.h: remembers, for a few volumes, whether more than one node has
 * lately streamed from each. Nodes that have stepped aside ask no home for pages, so each reports
 * to one home, which keeps this.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>

#include "base/clock.h"
#include "base/util.h"

/* Long enough for the nodes of a job that start one after another. */
#define VOLUME_SHARED_FOR (300 * SECOND)

/* All zeros has heard of none. */
struct volume_readers {
	struct volume_reader {
		uint64_t volume, node; /* the last to report */
		uint64_t until, other_until;
	} volumes[64];
};

/* Returns for how much longer the volume counts as read by another node. */
static inline uint64_t volume_readers_report(struct volume_readers *readers, uint64_t volume,
					     uint64_t node, uint64_t now)
{
	struct volume_reader *at = readers->volumes, *oldest = at;
	for (; at < readers->volumes + COUNT_OF(readers->volumes) && at->volume != volume; at++)
		oldest = at->until < oldest->until ? at : oldest;
	if (at == readers->volumes + COUNT_OF(readers->volumes)) {
		at = oldest;
		*at = (struct volume_reader){ .volume = volume };
	}
	if (at->node != node)
		at->other_until = at->until;
	at->node = node;
	at->until = now + VOLUME_SHARED_FOR;
	return less(at->other_until, now);
}

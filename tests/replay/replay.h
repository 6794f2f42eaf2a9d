/* tests/replay/replay.h: plays a workload through a node's own LRU cache and a pool behind it. */
#pragma once

#include "cache/mrc/mrc_online.h"
#include "tests/replay/pool.h"

struct setting {
	uint32_t pool, local; /* pages; without local RAM the pool sees every read */
	uint32_t batch;	      /* offers wait until there are this many */
	bool exclusive;
	uint64_t seed;
};

struct replay_score {
	double hits;	   /* the share of the scored reads that either RAM served, in percent */
	double miss_ratio; /* of those that came to the pool */
};

/* A forecast, if there is one, is told of the reads that miss local RAM. */
struct replay_score replay(const struct workload *workload, const struct setting *setting,
			   enum policy policy, struct mrc_online *forecast);

/* The hits of Belady's optimum, with the right to decline, for one cache as large as both RAMs. It
 * is the best over the whole workload, so a policy can beat it on the scored part. */
double replay_optimum(const struct workload *workload, const struct setting *setting);

/* tests/sim/story.h: one seed's run: a cluster, a time of faults, a recovery and an audit. */
#pragma once

#include "base/counters.h"
#include "tests/sim/coherence.h"
#include "tests/sim/world.h"

/* What the runs have exercised, to show that the checks had something to check. */
struct totals {
	uint64_t counters[COUNTER_COUNT];
	uint64_t faults[FAULTS];
	struct coherence_totals coherence;
	uint64_t digest;
};

/* Ends the process, through fail(), if a check fails. */
void story_run(uint64_t seed, bool verbose, struct totals *totals);

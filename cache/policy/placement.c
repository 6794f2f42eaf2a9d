#include "cache/policy/placement.h"

#include "base/clock.h"
#include "cache/policy/rendezvous.h"

/* A busy lender answers sooner than one that must be woken: that much is no sign of a slow one. */
#define WAKE_UP (200 * MICROSECOND)

/* In steps, so that jitter does not keep moving pages between lenders. */
static double handicap(uint64_t latency, uint64_t best)
{
	double factor = 1;
	for (uint64_t fair = best + WAKE_UP; latency > fair + fair / 2; fair *= 2)
		factor *= 2;
	return factor;
}

struct placement_candidate *placement_choose(struct placement_candidate *candidates, unsigned count,
					     uint64_t name)
{
	bool room = false;
	uint64_t best = SECOND;
	for (unsigned i = 0; i < count; i++) {
		room |= candidates[i].room != 0;
		best = min_u64(best, candidates[i].latency ?: best);
	}

	struct placement_candidate *winner = NULL;
	double earliest = INFINITY;
	uint64_t seed = mix64(name / PLACEMENT_PAGES);
	for (struct placement_candidate *at = candidates; at < candidates + count; at++) {
		double weight =
			(double)(room ? at->room : at->capacity) / handicap(at->latency, best);
		double time = rendezvous_time(seed, at->peer, weight, earliest);
		if (time < earliest) {
			earliest = time;
			winner = at;
		}
	}
	return winner;
}

/* tests/sim/world.h: what every part of the simulation shares: the clock, chance and failure.
 *
 * There is one thread. Wherever a real one could lose its processor (as it lets go of its last
 * lock, or waits for a peer) other steps may run, nested inside the present one. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/clock.h"
#include "base/util.h"

enum { DEPTH_MAX = 3 }; /* of steps inside steps */

enum fault {
	FAULT_KILL,
	FAULT_FREEZE,
	FAULT_PARTITION,
	FAULT_RESET,
	FAULT_SHRINK,
	FAULT_RECLAIM,
	FAULT_LATE,
	FAULT_DOUBLE,
	FAULT_CUT,
	FAULT_CORRUPT,
	FAULT_SWAP,
	FAULT_STALE,
	FAULT_BACKING,
	FAULT_MEMORY,
	FAULTS
};

struct world {
	uint64_t random, now;
	uint64_t digest; /* of all that has happened, to show that a replay is exact */
	bool verbose;

	unsigned fault_odds[FAULTS]; /* one in this many chances is taken; 0 for none */
	uint64_t faults_struck[FAULTS];

	void (*step)(void); /* what another thread might do */
	unsigned preemption_odds, depth;
	unsigned locks_held;
	int64_t allocations; /* the product's that are live */
};

extern struct world world;

uint64_t world_now(void);
uint64_t draw(uint64_t below);
uint64_t draw_between(uint64_t low, uint64_t high);
bool one_in(unsigned odds); /* never, for 0 */
bool strikes(enum fault fault);
const char *fault_name(enum fault fault);

/* Perhaps lets other steps run. */
void preempt(unsigned odds);

/* The simulation's own memory: zeroed, uncounted, and never refused. */
void *take_memory(size_t bytes);
void return_memory(void *memory);

/* Records an event. It is printed if one seed is being replayed. */
void note(const char *event, uint64_t a, uint64_t b, uint64_t c);

__attribute__((format(printf, 1, 2))) _Noreturn void fail(const char *format, ...);
#define require(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

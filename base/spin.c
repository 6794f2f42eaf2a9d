#include "base/spin.h"

#include <sched.h>

#include "base/clock.h"

#define SPIN_TIME (100 * MICROSECOND)
enum { FREE_FAILURES = 3, MOST_FAILURES = FREE_FAILURES + 5 };

#define LOAD(field) atomic_load_explicit(&(field), memory_order_relaxed)
#define STORE(field, value) atomic_store_explicit(&(field), value, memory_order_relaxed)

uint64_t spin_begin(struct spin *spin, uint64_t now)
{
	unsigned skips = LOAD(spin->skips);
	if (!skips)
		return now + SPIN_TIME;
	STORE(spin->skips, skips - 1);
	return 0;
}

bool spin_again(uint64_t until)
{
	if (!until || clock_now() >= until)
		return false;
	sched_yield();
	return true;
}

void spin_end(struct spin *spin, uint64_t until, bool ready)
{
	if (!until)
		return;
	unsigned failures = ready ? 0 : LOAD(spin->failures) + 1;
	if (failures <= MOST_FAILURES)
		STORE(spin->failures, failures);
	if (failures > FREE_FAILURES)
		STORE(spin->skips, 1U << (failures - FREE_FAILURES - 1));
}

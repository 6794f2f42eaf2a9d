#include "base/spin.h"

#include <sched.h>

#include "base/clock.h"
#include "base/util.h"

#define SPIN_TIME (200 * MICROSECOND)
#define LOST_SLICE (750 * MICROSECOND)
#define LOSS_TOLERATED (8 * MILLISECOND)
#define REST_LEAST (16 * MILLISECOND)
#define REST_MOST SECOND
enum { FREE_FAILURES = 3, MOST_FAILURES = FREE_FAILURES + 5 };

#define LOAD(field) atomic_load_explicit(&(field), memory_order_relaxed)
#define STORE(field, value) atomic_store_explicit(&(field), value, memory_order_relaxed)

/* With every processor busy, a yield hands a whole time slice to some other program, whereas a
 * sleeper would be woken ahead of it. That is the machine's state, so all polling stops for a while
 * once more than half of the time is being lost so. */
static atomic_uint_least64_t resting_until, rest, loss, loss_at;

static void note_lost_slice(uint64_t from, uint64_t now)
{
	uint64_t until = LOAD(resting_until), since = max_u64(LOAD(loss_at), until);
	if (now <= since)
		return;
	from = max_u64(from, since);
	uint64_t lost = max_u64(LOAD(loss), from - since) - (from - since) +
			min_u64(now - from, LOSS_TOLERATED / 2);
	STORE(loss, min_u64(lost, LOSS_TOLERATED));
	STORE(loss_at, now);
	if (lost <= LOSS_TOLERATED)
		return;
	uint64_t last = LOAD(rest);
	STORE(rest, now < until + 2 * LOSS_TOLERATED ? min_u64(4 * last, REST_MOST) : REST_LEAST);
	STORE(resting_until, now + LOAD(rest));
}

uint64_t spin_begin(struct spin *spin, uint64_t now)
{
	if (now < LOAD(resting_until))
		return 0;
	unsigned skips = LOAD(spin->skips);
	if (!skips)
		return now + SPIN_TIME;
	STORE(spin->skips, skips - 1);
	return 0;
}

bool spin_again(uint64_t until)
{
	uint64_t before = until ? clock_now() : 0;
	if (before >= until)
		return false;
	sched_yield();
	uint64_t after = clock_now();
	if (after - before > LOST_SLICE)
		note_lost_slice(before, after);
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

#include "base/spin.h"

#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

#define SPIN_TIME (200 * MICROSECOND)
#define LOST_SLICE (750 * MICROSECOND)
#define LOSS_TOLERATED (8 * MILLISECOND)
#define REST_LEAST (16 * MILLISECOND)
#define REST_MOST SECOND
#define WARY_FOR (100 * MILLISECOND)
#define COUNT_EVERY (10 * MILLISECOND)
enum { CROWD = 3 }; /* runnable threads for each processor */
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

/* 0 if it cannot be told. */
static unsigned long runnable_threads(void)
{
	char text[96] = "";
	int fd = open("/proc/loadavg", O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return 0;
	char *end = read(fd, text, sizeof(text) - 1) > 0 ? strchr(text, '/') : NULL;
	close(fd);
	if (!end)
		return 0;
	*end = '\0';
	return strtoul(strrchr(text, ' ') ?: text, NULL, 10);
}

/* The scheduler ignores a yield while the other threads have had more than their share. Polling
 * then takes their time, and no lost slice shows it. One count may be a burst, so it takes two. */
static bool is_crowded(uint64_t now)
{
	static atomic_uint_least64_t count_at;
	static atomic_uint processors, crowds;
	uint64_t due = LOAD(count_at);
	if (now >= due && atomic_compare_exchange_strong(&count_at, &due, now + COUNT_EVERY)) {
		if (!LOAD(processors))
			STORE(processors, (unsigned)sysconf(_SC_NPROCESSORS_ONLN));
		bool crowd = runnable_threads() >= (unsigned long)CROWD * LOAD(processors);
		STORE(crowds, crowd ? LOAD(crowds) << 1 | 1 : 0);
	}
	return LOAD(crowds) > 1;
}

static atomic_uint_least64_t wary_until;

void spin_beware_of_crowds(uint64_t now)
{
	if (now + WARY_FOR / 2 > LOAD(wary_until))
		STORE(wary_until, now + WARY_FOR);
}

uint64_t spin_begin(struct spin *spin, uint64_t now)
{
	if (now < LOAD(resting_until) || (now < LOAD(wary_until) && is_crowded(now)))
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

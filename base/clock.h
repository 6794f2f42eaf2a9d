/* base/clock.h: monotonic time. Every time and deadline in lendfs is in its nanoseconds. */
#pragma once

#include <errno.h>
#include <stdint.h>
#include <time.h>

#define MICROSECOND ((uint64_t)1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

static inline uint64_t clock_nanoseconds(struct timespec time)
{
	return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static inline uint64_t clock_now(void)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return clock_nanoseconds(now);
}

/* The wall clock, for comparing with files' times alone. It may be wrong, and may jump. */
static inline uint64_t clock_today(void)
{
	struct timespec today;
	clock_gettime(CLOCK_REALTIME, &today);
	return clock_nanoseconds(today);
}

static inline struct timespec clock_timespec(uint64_t ns)
{
	return (struct timespec){ .tv_sec = (time_t)(ns / SECOND), .tv_nsec = (long)(ns % SECOND) };
}

/* For a pause that nothing could cut short. Whatever can be signalled is waited for instead. */
static inline void clock_sleep(uint64_t ns)
{
	const struct timespec until = clock_timespec(clock_now() + ns);
	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR) {
	}
}

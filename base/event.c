#include "base/event.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/clock.h"

void event_signal(struct event *event)
{
	if (!atomic_exchange(&event->signalled, 1) && event->sleepers)
		syscall(SYS_futex, &event->signalled, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
}

bool event_wait(struct event *event, uint64_t deadline)
{
	struct timespec until = clock_timespec(deadline);
	while (!atomic_exchange(&event->signalled, 0)) {
		if (clock_now() >= deadline)
			return false;
		event->sleepers++;
		syscall(SYS_futex, &event->signalled, FUTEX_WAIT_BITSET_PRIVATE, 0,
			deadline == NEVER ? NULL : &until, NULL, FUTEX_BITSET_MATCH_ANY);
		event->sleepers--;
	}
	return true;
}

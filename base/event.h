/* base/event.h: a wake-up that is never lost. A signal with no sleeper ends the next wait at once,
 * and costs no system call. All zeros is an event that has not been signalled.
 * Threads: any. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct event {
	atomic_uint signalled;
	atomic_uint sleepers;
};

void event_signal(struct event *event);			 /* wakes one sleeper */
bool event_wait(struct event *event, uint64_t deadline); /* false if the deadline came first */

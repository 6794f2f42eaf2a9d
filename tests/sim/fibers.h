/* tests/sim/fibers.h: threads that take turns, on a clock that moves only when all are asleep. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

uint64_t fibers_now(void);

/* It first runs when the present one sleeps. */
void fiber_start(void (*run)(void *), void *argument);
void fiber_sleep(uint64_t ns);

/* Runs `first`, and all that it starts, until every one has returned. */
void fibers_run(void (*first)(void *), void *argument);

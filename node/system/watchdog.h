/* node/system/watchdog.h: a process that brings the plain directory back if the daemon dies.
 * Threads: start it from the main thread, after mounting and before there are other threads or
 * verbs. Stop it from the same thread, after unmounting. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

struct watchdog;

int watchdog_start(const char *mountpoint, dev_t device, struct watchdog **out, struct error *why);
void watchdog_stop(struct watchdog *watchdog); /* accepts NULL */

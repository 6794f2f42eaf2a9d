/* node/main_loop.h: what the main thread does while the daemon runs: it answers lendfsctl, samples the
 * hit ratio, and waits for the end. */
#pragma once

#include "node/daemon.h"

/* Returns after an unmount, SIGTERM or SIGINT. */
void serve_until_ended(struct daemon *daemon, int signal_fd);

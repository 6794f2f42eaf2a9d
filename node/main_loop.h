/* node/main_loop.h: what the main thread does while the daemon runs: it answers lendfsctl, does
 * what is due of the reloads, the membership and the lending, and waits for the end. */
#pragma once

#include "node/daemon.h"

/* Returns after an unmount, SIGTERM or SIGINT. */
void main_loop_run(struct daemon *daemon, int signal_fd);

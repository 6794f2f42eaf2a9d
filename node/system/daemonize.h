/* node/system/daemonize.h: makes this process a daemon: its limits, signals, name and parent.
 * Threads: the main one only. */
#pragma once

#include "base/error.h"

/* Call it first. It makes sure of descriptors 0 to 2, and notes where the command line lies. */
void daemonize_init(int count, char **words);
void daemonize_retitle(const char *title); /* overwrites the command line */

/* Raises limits, forbids core dumps and leaves the working directory. Before any thread starts. */
void daemonize_prepare(void);

/* Blocks SIGTERM, SIGINT and SIGHUP, and returns a signalfd for them, or a negative errno value. */
int daemonize_catch_signals(void);

/* Forks. The caller's process stays inside: it exits with 0 after daemonize_ready, or else as its
 * child does. The child returns a descriptor for daemonize_ready, or a negative errno value. */
int daemonize_fork(struct error *why);
void daemonize_ready(int fd);

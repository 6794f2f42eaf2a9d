/* common/system/process.h: the daemon as a Unix process: its limits, signals, name and descriptors.
 * Threads: the main one only. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "base/error.h"

/* Call it first. It makes sure of descriptors 0 to 2, and notes where the command line lies. */
void process_init(int count, char **words);

/* Raises limits, forbids core dumps and leaves the working directory. Before any thread starts. */
void process_prepare(void);

/* Blocks SIGTERM, SIGINT and SIGHUP, and returns a signalfd for them, or a negative errno value. */
int process_catch_signals(void);

/* Forks. The caller's process stays inside: it exits with 0 after process_announce, or else as its
 * child does. The child returns a descriptor for process_announce, or a negative errno value. */
int process_background(struct error *why);
void process_announce(int fd);

void process_silence(void); /* points descriptors 0 to 2 at /dev/null */
void process_close_all_but(const int *keep, size_t count); /* and but those three */
void process_retitle(const char *title);		   /* overwrites the command line */
void process_shun_oom_killer(void);

/* Makes this process the OOM killer's first choice, or undoes that. False if it cannot. Any thread.
 */
bool process_court_oom_killer(bool first);

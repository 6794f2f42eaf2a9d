/* base/worker.h: a thread that repeats a step until it is stopped.
 * Threads: one starts and stops it. All zeros is a worker that is not running. */
#pragma once

#include <pthread.h>

#include "base/error.h"
#include "base/event.h"

struct worker_loop {
	const char *name;
	/* Does a little, and returns when it is next due: 0 for at once, or NEVER. */
	uint64_t (*step)(void *self);
	void *self;

	/* Ends the wait between steps. Several workers may share one. Without it, each step does
	 * its own waiting, and must include the eventfd `wake_fd` in that. */
	struct event *wakeup;
	int wake_fd;
};

struct worker {
	struct worker_loop loop;
	pthread_t thread;
	bool running;
	atomic_bool stopping; /* a long step may look at it */
};

/* `why` may be NULL. */
int worker_start(struct worker *worker, struct worker_loop loop, struct error *why);

/* Waits for the step that is under way. It may then be started again. */
void worker_stop(struct worker *worker);

/* The same for workers that share a wakeup. */
void workers_stop(struct worker *workers, unsigned count);

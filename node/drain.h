/* node/drain.h: empties this node's lender into the others, before maintenance.
 * Threads: the main one calls these. It runs one more while there is something to move. */
#pragma once

#include <jansson.h>

#include "base/error.h"
#include "base/thread.h"

struct daemon;

/* It starts as zeros. */
struct drain {
	bool wanted; /* also by a mount that does not lend, in case it takes the lending over */
	bool running;
	atomic_bool stopping;
	struct bell bell;
	pthread_t thread;
	uint64_t first_pages;
	atomic_uint_least64_t moved_at; /* when a page last left, or the drain was asked for */
};

/* Starts the work if it is wanted and there is a lender. */
int drain_follow(struct daemon *daemon, struct error *why);
void drain_stop(struct drain *drain); /* before the lender or the network goes */

/* Control commands, whose `self` is the daemon. Each answers with the state of the drain. */
json_t *drain_command(void *self, const json_t *request, struct error *why);
json_t *drain_state_command(void *self, const json_t *request, struct error *why);
json_t *resume_command(void *self, const json_t *request, struct error *why);

/* node/cluster/inquiry.h: finds something out on a thread that lasts only as long as that takes,
 * for callers that must not wait. They begin it, and come back with their ticket. Threads: any. */
#pragma once

#include <jansson.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct inquiry {
	const char *name;	    /* its thread's */
	json_t *(*run)(void *self); /* NULL for a failure */
	void *self;

	pthread_mutex_t lock; /* nothing is taken under it */
	pthread_t thread;
	uint64_t begun, ended; /* runs so far */
	json_t *result;	       /* of the last that ended */
};

void inquiry_init(struct inquiry *inquiry, const char *name, json_t *(*run)(void *), void *self);

/* Waits for a run that is under way. Nobody may call the inquiry any more. */
void inquiry_destroy(struct inquiry *inquiry);

bool inquiry_is_running(struct inquiry *inquiry);

/* Starts a run, or joins the one that is under way. The ticket is 0 if there is no thread for it.
 */
uint64_t inquiry_begin(struct inquiry *inquiry);

/* A copy of that run's result or of a later one's, for the caller to own. -EINPROGRESS until there
 * is one, -ESTALE if the ticket was never given, -EIO if the run failed. */
int inquiry_result(struct inquiry *inquiry, uint64_t ticket, json_t **out);

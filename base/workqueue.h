/* base/workqueue.h: runs work that may block for good. Each item gets a thread at once, up to a
 * limit, so none waits behind another. Threads that stay idle end.
 * Threads: any, under any lock. Adding allocates nothing and cannot fail. A thread starts with the
 * credentials of whoever added work. */
#pragma once

#include "base/list.h"

/* It may be freed, or added again, as soon as `run` has begun. */
struct work {
	struct list link;
	void (*run)(struct work *work);
};

struct workqueue;

int workqueue_create(const char *name, unsigned threads_most, struct workqueue **out);
void workqueue_add(struct workqueue *queue, struct work *work, void (*run)(struct work *));

void workqueue_flush(struct workqueue *queue); /* waits until no work is queued or running */

/* Waits for all of its work, and for any that this adds. Accepts NULL. */
void workqueue_destroy(struct workqueue *queue);

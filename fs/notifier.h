/* fs/notifier.h: the thread that empties the kernel's cache of a file. The kernel makes it wait for
 * pages that READ and WRITE requests have locked, so no handler may do this itself. A request that
 * must not be answered before it is done is parked, and holds no thread meanwhile.
 * Threads: any, under any lock. Nothing here allocates, so an invalidation cannot be lost. */
#pragma once

#include <fuse_lowlevel.h>

#include "fs/content.h"

struct notifier;

struct parked {
	struct list link;
	void (*resume)(struct parked *parked);
};

int notifier_start(struct fuse_session *session, struct notifier **out);

/* Finishes what is queued, for which the loop must be running, and joins. Accepts NULL. */
void notifier_stop(struct notifier *notifier);
void notifier_destroy(struct notifier *notifier); /* after the loop has stopped; accepts NULL */

/* Queues the invalidation of the file's attributes and of bytes [start, end). */
void notifier_invalidate(struct notifier *notifier, struct content *content, uint64_t start,
			 uint64_t end);

/* Resumes `parked` once the invalidations queued so far are done: at once if there are none. */
void notifier_after(struct notifier *notifier, struct content *content, struct parked *parked);

/* Waits for the same, but only so long. This is for requests that cannot be parked, as they may be
 * what the invalidation waits for: a WRITE can keep a page locked, though only one that is not up
 * to date, and a truncation holds writeback up. Hold no lock. */
void notifier_wait(const struct content *content, uint64_t most_ns);

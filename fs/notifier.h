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

/* The same for the whole of a file that may have a new size. The kernel ignores attributes
 * that an invalidation overtakes, and reads on with the old size; so this tells it of growth. */
void notifier_resize(struct notifier *notifier, struct content *content, uint64_t size);

/* Resumes `parked` once the invalidations queued so far are done: at once if there are none. */
void notifier_after(struct notifier *notifier, struct content *content, struct parked *parked);

/* Waits for the same, but only so long. This is for requests that cannot be parked, as they may be
 * what the invalidation waits for: a WRITE can keep a page locked, though only one that is not up
 * to date, and a truncation holds writeback up. Hold no lock. */
void notifier_wait(const struct content *content, uint64_t most_ns);

/* The kernel copies a buffered write into its pages and unlocks them before it sends the WRITE. If
 * one is removed and read again in between, it has the old bytes, and would keep them. A file has
 * one such write at a time, so the danger lies in what was read, after a removal, since the reply
 * to the write before. The next four guard against that. Hold no lock. */

/* Removes clean pages on the calling thread, which must serve no requests. It is only advice, and
 * is ignored for a file that is being written, or whose size is untold. */
void notifier_drop(struct notifier *notifier, struct content *content, struct span span);

/* Call it before replying to an open that makes the kernel drop the file's pages. */
void notifier_dropping(struct content *content);

/* Call it before fetching the bytes of a READ. */
void notifier_reading(struct notifier *notifier, struct content *content, struct span span);

/* Call it once the store has a buffered WRITE's bytes, as the last thing before the reply. */
void notifier_written(struct notifier *notifier, struct content *content, struct span span);

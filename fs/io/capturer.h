/* fs/io/capturer.h: carries out the borrower's actions on the kernel's cache: it retrieves pages
 * for the pool, and drops them.
 * Threads: it has one of its own, and starts another whenever a drop is stuck on a page. */
#pragma once

#include "fs/state.h"

/* After the kernel's INIT has been answered. free() it once it and the loop have stopped. */
int capturer_start(struct fs *fs, struct capturer **out, struct error *why);

/* Starts another thread if a drop has been stuck on a page for a while. One thread. */
void capturer_tick(struct capturer *capturer, uint64_t now);

/* Joins the thread. It may be waiting for a page that a READ has locked, so the loop must still be
 * running, or the connection aborted. Accepts NULL. */
void capturer_stop(struct capturer *capturer);

/* The retrieve_reply operation. */
void capturer_reply(fuse_req_t req, void *cookie, fuse_ino_t node, off_t offset,
		    struct fuse_bufvec *data);

/* Whether the kernel has this byte of a file cached; true if it does not say. It waits for the
 * loop, so hold no lock. */
bool capturer_kernel_has(struct capturer *capturer, uint64_t node, uint64_t offset);

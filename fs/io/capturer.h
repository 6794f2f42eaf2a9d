/* fs/io/capturer.h: the thread that carries out the borrower's actions on the kernel's cache. */
#pragma once

#include <fuse_lowlevel.h>

#include "cache/borrower/borrower.h"

struct capturer;
struct fs;

/* After the kernel's INIT has been answered. */
int capturer_start(struct fs *fs, struct capturer **out, struct error *why);

/* Starts another thread if a drop has been stuck on a page for a while. One thread. */
void capturer_tick(struct capturer *capturer, uint64_t now);

/* Joins the thread. It may be waiting for a page that a READ has locked, so the loop must still be
 * running, or the connection aborted. Accepts NULL. */
void capturer_stop(struct capturer *capturer);

/* After the loop has stopped. Accepts NULL. */
void capturer_destroy(struct capturer *capturer);

/* The retrieve_reply operation. */
void capturer_reply(fuse_req_t req, void *cookie, fuse_ino_t node, off_t offset,
		    struct fuse_bufvec *data);

/* fs/request/dispatch.h: takes each request to its handler: at once, or when its lane
 * (fs/policy/lanes.h) has room. Until then the request is parked, as a copy.
 * Threads: the loop's, unless it says so. */
#pragma once

#include "fs/fuse/protocol.h"

struct parked;
struct read;

/* Handlers may have `threads` at once, and a few more. */
struct dispatch *dispatch_create(struct fs *fs, unsigned threads); /* NULL without memory */
void dispatch_destroy(struct dispatch *dispatch); /* after the loop has stopped; accepts NULL */

/* `fetched` is a batch's read for this request, or NULL. It is left unused if the request is
 * parked. */
void dispatch_serve(struct dispatch *dispatch, const struct kernel_message *message,
		    struct read *fetched);

/* Leaves a request to another thread. */
void dispatch_defer(struct dispatch *dispatch, const struct kernel_message *message);

/* The parts of a direct append are sent together, and must land in order. The first parks one, and
 * returns false for any other request. Call the second once each request that was read before it
 * has been through the first. */
bool dispatch_sort_begin(struct dispatch *dispatch, const struct kernel_message *message);
void dispatch_sort_end(struct dispatch *dispatch);

/* A parked request that has room now, for dispatch_resume; or NULL. */
struct parked *dispatch_next(struct dispatch *dispatch);
void dispatch_resume(struct dispatch *dispatch, struct parked *parked);

/* Has parked requests that were abandoned freed. Any thread; it never blocks. */
void dispatch_sweep(struct dispatch *dispatch);

/* From now on, programs' requests fail with ENOTCONN. Any thread. */
void dispatch_refuse(struct dispatch *dispatch);

/* fs/request/batch.h: lets small reads that are waiting together share a round trip to each peer.
 * Only reads that a prompt peer has in full are taken, and one that the peer then fails goes to
 * another thread, so none waits behind the store.
 * Threads: a batch belongs to one of the loop's. */
#pragma once

#include "fs/fuse/protocol.h"

struct batch;

struct batch *batch_create(void); /* for free(); NULL without memory */

/* Takes a copy of the request, if it is such a read and there is room. */
bool batch_add(struct batch *batch, const struct kernel_message *message);
bool batch_is_full(const struct batch *batch);

/* Fetches the pages, has each request served, and leaves the batch empty. */
void batch_run(struct batch *batch);

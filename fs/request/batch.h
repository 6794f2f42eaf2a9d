/* fs/request/batch.h: small reads that are waiting at the same time share one round trip to each peer.
 * Only reads that a prompt peer has in full are taken, and one that the peer then fails goes to
 * another thread, so none waits behind the store. Threads: a batch is one worker's. */
#pragma once

#include "fs/io/load.h"

struct batch;

struct batch *batch_create(void); /* NULL without memory */
void batch_destroy(struct batch *batch);

/* Takes a copy of the request, if it is such a read and there is room. */
bool batch_add(struct batch *batch, const struct fuse_buf *request);
bool batch_is_full(const struct batch *batch);

/* Fetches the pages, has each request served, and leaves the batch empty. */
void batch_run(struct batch *batch);

/* While a request of a batch is being processed on this thread: its pages. Otherwise NULL. */
const struct load *batch_current(void);

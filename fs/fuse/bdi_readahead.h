/* fs/fuse/bdi_readahead.h: sets how much the kernel reads around a fault, and ahead of a stream.
 *
 * FUSE's 128 KiB makes a large mapping a long series of round trips, while the store's own setting
 * is often many times that. But random faults on data that does not stay in RAM would waste most of
 * it. So a file gets the store's setting if all that are open fit in its reader's RAM. The kernel
 * has one setting for a mount and copies it at each open, so opens that race may get each other's.
 * Threads: any. Its lock is a leaf. */
#pragma once

#include "fs/state.h"

/* After INIT. NULL, which the others accept, if the store reads no more than
 * FUSE does or the setting cannot be changed, as by an ordinary user. */
struct bdi_readahead *bdi_readahead_create(dev_t mount, dev_t store);
void bdi_readahead_destroy(struct bdi_readahead *bdi);

/* Call it before replying to an open, once the file has its handle. */
void bdi_readahead_choose(struct fs *fs, fuse_req_t req, uint64_t file_size);

/* What one fault brings, in a file that is opened now. Accepts NULL. */
uint64_t bdi_readahead_bytes(const struct bdi_readahead *bdi);

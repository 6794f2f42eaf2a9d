/* fs/breadth.h: sets how much the kernel reads around a fault, and ahead of a stream. FUSE's 128
 * KiB makes a large mapping a long series of round trips, while the store's own setting is often
 * many times that. But random faults on a file that does not stay in RAM would waste most of it. So
 * a file gets the store's setting if it fits in its reader's RAM. The kernel has one setting for a
 * mount and copies it at each open, so two opens that race may get each other's. Threads: any. Its
 * lock is a leaf. */
#pragma once

#include <fuse_lowlevel.h>

struct breadth;

/* After the kernel has been greeted. NULL, which the others accept, if the store reads no more than
 * FUSE does or the setting cannot be changed, as by an ordinary user. */
struct breadth *breadth_create(dev_t mount, dev_t store);
void breadth_destroy(struct breadth *breadth);

/* Call it before replying to an open. */
void breadth_choose(struct breadth *breadth, fuse_req_t request, uint64_t file_size);

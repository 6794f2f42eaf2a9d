/* fs/io/warm.h: loads an extent of an open file into the pool, past the kernel's cache. It waits
 * for the store and peers.
 * Threads: any that has the credentials of the handle's opener. */
#pragma once

#include "base/cgroup.h"
#include "common/control/ioctl.h"
#include "fs/io/handle.h"

/* The range has a page or more, within the file and within one extent; the rest of it is zeros. */
int warming_load(struct handle *handle, struct job job, struct ioctl_range *range);

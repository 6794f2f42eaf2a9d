/* node/mountpoint.h: looks at a mount point from outside, and uncovers it when its daemon is dead.
 * Paths are resolved. Not for use while this process serves the mount. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "base/error.h"

/* Tells a mount from a later one at the same place, which is often given the same device. */
struct mount_identity {
	dev_t device;
	uint64_t id; /* never reused from Linux 6.8 on */
};

/* A descriptor, for the caller to close, of the topmost mount at `path`. Others may unmount at any
 * moment, and the path would then lead to the file system beneath, which must not be touched. */
int mountpoint_hold(const char *path);

/* It sends the file system no request. */
int mountpoint_identify(int held, struct mount_identity *out);

/* Whether it is a FUSE mount that has lost its daemon. */
bool mountpoint_is_dead(int held);

/* Takes it away from `path`, even with files open; -EINVAL if it has gone already. `force` also
 * cuts its connection, for root. */
int mountpoint_detach(int held, const char *path, bool force);

/* Refuses a place that lendfs cannot cover, and clears away a dead lendfs mount. */
int mountpoint_prepare(const char *path, struct error *why);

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

/* Of the topmost mount at `path`. It sends that file system no request. */
int mountpoint_identify(const char *path, struct mount_identity *out);

/* Whether a FUSE mount that has lost its daemon lies on top. */
bool mountpoint_is_dead(const char *path);

/* Takes the topmost mount away, even with files open. `force` also cuts its connection, for root.
 */
int mountpoint_detach(const char *path, bool force);

/* Refuses a place that lendfs cannot cover, and clears away a dead lendfs mount. */
int mountpoint_prepare(const char *path, struct error *why);

/* common/system/mountpoint.h: the mount that covers a directory, seen from outside: whose it is,
 * whether it is alive, and how to take it away. The paths that it is given are resolved. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Tells a mount from a later one at the same place, which is often given the same device. */
struct mount_identity {
	dev_t device;
	uint64_t id; /* never reused from Linux 6.8 on */
};

/* Whether a type in the mount table is one of lendfs's two: see fs/fuse/fuseblk.h. It may be
 * followed by a space and the rest of its line. */
bool mountpoint_is_lendfs(const char *type);

/* A descriptor, for the caller to close, of the topmost mount at `path`. Others may unmount at any
 * moment, and the path would then lead to the file system beneath, which must not be touched. */
int mountpoint_hold(const char *path);

/* These two send the file system no request. */
int mountpoint_identify(int held, struct mount_identity *out);
int mountpoint_identify_path(const char *path, struct mount_identity *out);

/* Whether it is a FUSE mount that has lost its daemon. It waits for a daemon that is stuck. */
bool mountpoint_is_dead(int held);

/* Takes it away from `path`, even with files open; -EINVAL if it has gone already. `force` also
 * cuts its connection, for root. */
int mountpoint_detach(int held, const char *path, bool force);

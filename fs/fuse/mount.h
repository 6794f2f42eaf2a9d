/* fs/fuse/mount.h: puts the file system on its mount point, and takes it off. Only the last step of
 * that may send the mount a request.
 * Threads: any. */
#pragma once

#include "fs/fs.h"

bool mount_is_lendfs(int fd);

/* Checks that the source can be shown at the mount point. Returns an O_PATH descriptor for it. */
int mount_open_source(const struct fs_options *options, struct error *why);

struct mounted {
	dev_t device;
	bool on_block_device; /* see fs/fuse/fuseblk.h */
	unsigned long flags;  /* ST_NOSUID, ST_NODEV and ST_NOEXEC, if it or its source has them */
};

/* Mounts. Returns the connection's descriptor. */
int mount_attach(const struct fs_options *options, int source, struct mounted *out,
		 struct error *why);

/* Unmounts, even with files open, unless what is there is no longer the mount with this device.
 * Either someone is answering the connection, or it has been closed and is given as -1. */
void mount_detach(const char *mountpoint, dev_t device, int connection);

/* fs/mount.h: puts the file system on its mount point, and takes it off. Nothing here sends a
 * request to that mount, so it is safe while nobody is answering. */
#pragma once

#include "fs/fs.h"

/* Checks that the source can be shown at the mount point. Returns an O_PATH descriptor for it. */
int mount_open_source(const struct fs_options *options, struct error *why);

/* Mounts. Returns the connection's descriptor. */
int mount_attach(const struct fs_options *options, int source, dev_t *device, struct error *why);

/* Unmounts, even with files open, unless what is there is no longer the mount with this device. */
void mount_detach(const char *mountpoint, dev_t device, int connection);

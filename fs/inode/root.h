/* fs/inode/root.h: keeps the mount's root on whatever the source's path leads to, as file systems
 * are mounted there and unmounted. A source that the mount itself covers cannot change.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/inode/inode.h"

/* Makes the directory that is open as `fd` the root. */
int root_adopt(struct fs *fs, int fd);

int root_watch_create(struct fs *fs, const struct fs_options *options);
void root_watch_destroy(struct root_watch *watch); /* accepts NULL */

/* Call it before following a path. It may block. */
void root_follow(struct fs *fs);

/* The same in the background, for paths that the kernel has cached. One thread. */
void root_tick(struct fs *fs, uint64_t now);

/* fs/fuse/fuse_init.h: agrees with the kernel on how the file system behaves (FUSE's INIT).
 * Threads: one, before any other uses the connection. */
#pragma once

#include "fs/state.h"

/* The init operation. */
void fuse_init_choose(void *userdata, struct fuse_conn_info *connection);

/* Reads the kernel's INIT, answers it, and notes in `fs` what the kernel can do. It asks for
 * `maps_direct` and `passes_through` only if they are set. */
int fuse_init_exchange(struct fs *fs);

/* Reads a trial connection's INIT. Whether the kernel sends SYNCFS only to a fuseblk mount. */
bool fuse_init_syncfs_needs_fuseblk(int connection);

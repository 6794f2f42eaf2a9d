/* fs/fuse/fuse_init.h: agrees with the kernel on how the file system behaves. */
#pragma once

#include <fuse_lowlevel.h>

/* The init operation. */
void fuse_init_choose(void *userdata, struct fuse_conn_info *connection);

/* Reads the kernel's INIT and answers it. No other thread may be using the session. Gives the
 * flags that the kernel offered: see fs/fuse/protocol.h. */
int fuse_init_exchange(struct fuse_session *session, uint64_t *offered);

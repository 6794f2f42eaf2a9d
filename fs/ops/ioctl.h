/* fs/ops/ioctl.h: answers the ioctls of common/control/ioctl.h, with the credentials of whoever
 * opened the file.
 * Threads: any that is serving a request. */
#pragma once

#include "fs/io/handle.h"

/* Replies and returns true if the command is one of those. */
bool ioctl_answer(fuse_req_t req, struct handle *handle, unsigned number, const void *input,
		  size_t input_size);

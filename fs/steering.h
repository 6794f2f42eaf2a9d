/* fs/steering.h: answers the ioctls of fs/steering_calls.h, with the credentials of whoever opened
 * the file. Threads: any that serves requests. */
#pragma once

#include "fs/handle.h"

/* Replies and returns true if the command is one of those. */
bool steering_answer(fuse_req_t request, struct handle *handle, unsigned number, const void *input,
		     size_t input_size);

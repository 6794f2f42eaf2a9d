/* fs/request/handler.h: what every FUSE handler does on the way in and on the way out.
 * Threads: any that is serving a request. */
#pragma once

#include "fs/inode/inode.h"
#include "fs/request/loop.h"
#include "fs/request/request.h"

struct creds handler_creds(fuse_req_t req);

/* Takes on the caller's credentials, and gives the inode that the request names, if there is one,
 * even after a failure. */
int handler_prepare(fuse_req_t req, fuse_ino_t node, struct inode **out);

/* The same, but on failure it replies and gives NULL. */
struct inode *handler_begin(fuse_req_t req, fuse_ino_t node);

/* Replies by fuse_reply_KIND. The handler must not block afterwards. */
#define REPLY(kind, ...) (loop_resume(), fuse_reply_##kind(__VA_ARGS__))

void reply_status(fuse_req_t req, int err);

/* Replies with the error if `result` is negative, and otherwise as REPLY does. */
#define REPLY_OR_FAIL(result, kind, req, ...) \
	((result) < 0 ? reply_status(req, (int)(result)) : (void)REPLY(kind, req, __VA_ARGS__))

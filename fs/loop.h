/* fs/loop.h: the threads that take requests from the kernel. The thread that takes a request
 * finishes it. Others are woken only when it is about to sleep or cannot keep up, so a handler may
 * block without holding up any other request, up to LOOP_THREADS_MAX at once. */
#pragma once

#include <fuse_lowlevel.h>

#include "base/error.h"

enum { LOOP_THREADS_MAX = 128 };

struct loop;

/* Makes the session's descriptor non-blocking, and starts serving it. */
int loop_start(struct fuse_session *session, struct loop **out, struct error *why);

/* A handler calls this just before its reply, so that the request which the reply brings on wakes
 * no second thread. On other threads it does nothing. */
void loop_resume(void);

/* Polls readable once the session has ended. */
int loop_ended_fd(const struct loop *loop);

/* Lets the handlers that are running finish, joins and frees. Accepts NULL. */
void loop_stop(struct loop *loop);

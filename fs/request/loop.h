/* fs/request/loop.h: the threads that take requests from the kernel. The one that takes a request
 * finishes it. Others are woken only when it is about to sleep or cannot keep up, so a handler may
 * block without holding up any other request. fs/request/dispatch.h keeps some always free.
 * Threads: one starts and stops it. The other functions say who may call them. */
#pragma once

#include "fs/state.h"

/* Makes the session's descriptor non-blocking, and starts serving it with up to `threads`. */
int loop_start(struct fs *fs, unsigned threads, struct error *why);

/* A handler calls this just before its reply, so that the request which the reply brings on wakes
 * no second thread. On other threads it does nothing. */
void loop_resume(void);

/* Undoes that, before work that follows the reply and seldom blocks. */
void loop_may_block(void);

/* Has another thread look for a parked request. For the loop's own threads. */
void loop_wake(void);

/* Polls readable once the session has ended. */
int loop_ended_fd(const struct loop *loop);
bool loop_has_ended(const struct loop *loop);

/* Lets the handlers that are running finish, joins and frees. Accepts NULL. */
void loop_stop(struct loop *loop);

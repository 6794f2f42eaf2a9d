/* base/async_task.h: work that may take long, or wait for ever on a name server or a file, done on
 * a thread of its own.
 * Ownership: a task is part of a larger object, which `destroy` frees once the work has ended and
 * the starter has let go. So no one has to join it. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct async_task {
	void (*run)(struct async_task *task);
	void (*destroy)(struct async_task *task);
	int fd; /* readable once it is done */
	atomic_bool done;
	atomic_uint references;
};

/* Set `run` and `destroy` first. After a failure it has been destroyed. */
int async_task_start(struct async_task *task, const char *thread_name);

bool async_task_wait(struct async_task *task, uint64_t deadline); /* whether it is done */
bool async_task_is_abandoned(const struct async_task *task);	  /* for `run` to ask */
void async_task_release(struct async_task *task);

/* For work that uses what its starter owns, and so must be joined. It joins the task in *task, if
 * there is one, and puts the new one there: NULL after a failure. */
int async_task_call(struct async_task **task, const char *thread_name, void (*function)(void *),
		    void *argument);
void async_task_join(struct async_task **task);		   /* waits, releases it, and leaves NULL */
bool async_task_is_running(const struct async_task *task); /* false for NULL */

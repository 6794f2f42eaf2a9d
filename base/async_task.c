#include "base/async_task.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"
#include "base/util.h"

static void *work(void *argument)
{
	struct async_task *task = argument;
	task->run(task);
	task->done = true;
	eventfd_write(task->fd, 1);
	async_task_release(task);
	return NULL;
}

int async_task_start(struct async_task *task, const char *thread_name)
{
	pthread_t thread = 0;
	task->references = 2;
	task->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	int err = task->fd < 0 ? -errno : thread_start(&thread, thread_name, work, task);
	if (!err)
		return -pthread_detach(thread);
	task->references = 1;
	async_task_release(task);
	return err;
}

bool async_task_wait(struct async_task *task, uint64_t deadline)
{
	for (uint64_t now; !task->done && (now = clock_now()) < deadline;) {
		const struct timespec timeout = clock_timespec(deadline - now);
		ppoll(&(struct pollfd){ task->fd, POLLIN, 0 }, 1, &timeout, NULL);
	}
	return task->done;
}

bool async_task_is_abandoned(const struct async_task *task)
{
	return task->references == 1;
}

void async_task_release(struct async_task *task)
{
	if (--task->references)
		return;
	if (task->fd >= 0)
		close(task->fd);
	task->destroy(task);
}

struct async_call {
	struct async_task task;
	void (*function)(void *);
	void *argument;
};

static void run_call(struct async_task *task)
{
	const struct async_call *call = container_of(task, struct async_call, task);
	call->function(call->argument);
}

static void free_call(struct async_task *task)
{
	free(container_of(task, struct async_call, task));
}

int async_task_call(struct async_task **task, const char *thread_name, void (*function)(void *),
		    void *argument)
{
	async_task_join(task);
	struct async_call *call = malloc(sizeof(*call));
	if (!call)
		return -ENOMEM;
	*call = (struct async_call){ { .run = run_call, .destroy = free_call },
				     function,
				     argument };
	int err = async_task_start(&call->task, thread_name);
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a start that fails has freed it */
	*task = err ? NULL : &call->task;
	return err;
}

void async_task_join(struct async_task **task)
{
	if (!*task)
		return;
	async_task_wait(*task, NEVER);
	async_task_release(*task);
	*task = NULL;
}

bool async_task_is_running(const struct async_task *task)
{
	return task && !task->done;
}

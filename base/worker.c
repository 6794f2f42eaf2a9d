#include "base/worker.h"

#include <string.h>
#include <sys/eventfd.h>

#include "base/thread.h"

static void wake(const struct worker_loop *loop)
{
	if (loop->wakeup)
		event_signal(loop->wakeup);
	else
		eventfd_write(loop->wake_fd, 1);
}

static void *run(void *argument)
{
	struct worker *worker = argument;
	const struct worker_loop *loop = &worker->loop;
	while (!worker->stopping) {
		uint64_t due = loop->step(loop->self);
		if (loop->wakeup && !worker->stopping)
			event_wait(loop->wakeup, due);
	}
	if (loop->wakeup) /* a signal wakes one sleeper, so each passes it on */
		event_signal(loop->wakeup);
	return NULL;
}

int worker_start(struct worker *worker, struct worker_loop loop, struct error *why)
{
	worker->loop = loop;
	worker->stopping = false;
	int err = thread_start(&worker->thread, loop.name, run, worker);
	worker->running = !err;
	if (err && why)
		error_write(why,
			    "cannot start the thread \"%s\": %s.\n"
			    "Raise the limit on processes (ulimit -u, or TasksMax= in the unit).",
			    loop.name, strerror(-err));
	return err;
}

void workers_stop(struct worker *workers, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		workers[i].stopping = true;
	for (unsigned i = 0; i < count; i++)
		if (workers[i].running)
			wake(&workers[i].loop);
	for (unsigned i = 0; i < count; i++) {
		if (workers[i].running)
			pthread_join(workers[i].thread, NULL);
		workers[i].running = false;
	}
}

void worker_stop(struct worker *worker)
{
	workers_stop(worker, 1);
}

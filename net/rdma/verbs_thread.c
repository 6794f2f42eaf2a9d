#include "net/rdma/verbs_thread.h"

#include "base/clock.h"
#include "base/worker.h"

static struct {
	pthread_mutex_t lock; /* held by the caller who is being served */
	struct worker worker;
	struct event asked, done;
	void (*_Atomic function)(void *);
	void *argument;
} verbs = { .lock = PTHREAD_MUTEX_INITIALIZER };

static _Thread_local bool is_verbs_thread;

static uint64_t step(void *unused)
{
	(void)unused;
	is_verbs_thread = true;
	void (*function)(void *) = atomic_exchange(&verbs.function, NULL);
	if (function) {
		function(verbs.argument);
		event_signal(&verbs.done);
	}
	return NEVER;
}

bool verbs_thread_start(void)
{
	const struct worker_loop loop = { "net-verbs", step, .wakeup = &verbs.asked };
	pthread_mutex_lock(&verbs.lock);
	bool started = verbs.worker.running || !worker_start(&verbs.worker, loop, NULL);
	pthread_mutex_unlock(&verbs.lock);
	return started;
}

void verbs_thread_run(void (*function)(void *), void *argument)
{
	if (is_verbs_thread) {
		function(argument);
		return;
	}
	pthread_mutex_lock(&verbs.lock);
	verbs.argument = argument;
	verbs.function = function;
	event_signal(&verbs.asked);
	event_wait(&verbs.done, NEVER);
	pthread_mutex_unlock(&verbs.lock);
}

#include "net/rdma/verbs_thread.h"

#include <semaphore.h>

#include "base/thread.h"

static struct {
	pthread_mutex_t turn; /* held by the caller who is being served */
	bool started;
	sem_t asked, done;
	void (*errand)(void *);
	void *argument;
} deputy = { .turn = PTHREAD_MUTEX_INITIALIZER };

static _Thread_local bool is_deputy;

static void await(sem_t *semaphore)
{
	while (sem_wait(semaphore)) {
	}
}

static void *run(void *unused)
{
	is_deputy = true;
	for (;;) {
		await(&deputy.asked);
		deputy.errand(deputy.argument);
		sem_post(&deputy.done);
	}
	return unused;
}

bool deputy_start(void)
{
	pthread_t thread;
	pthread_mutex_lock(&deputy.turn);
	if (!deputy.started)
		deputy.started = !sem_init(&deputy.asked, 0, 0) && !sem_init(&deputy.done, 0, 0) &&
				 !thread_start(&thread, "net-verbs", run, NULL) &&
				 !pthread_detach(thread);
	bool started = deputy.started;
	pthread_mutex_unlock(&deputy.turn);
	return started;
}

void deputy_run(void (*errand)(void *), void *argument)
{
	if (is_deputy) {
		errand(argument);
		return;
	}
	pthread_mutex_lock(&deputy.turn);
	deputy.errand = errand;
	deputy.argument = argument;
	sem_post(&deputy.asked);
	await(&deputy.done);
	pthread_mutex_unlock(&deputy.turn);
}

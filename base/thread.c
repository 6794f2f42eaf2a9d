#include "base/thread.h"

#include <sched.h>
#include <signal.h>

#include "base/clock.h"
#include "base/util.h"

static _Thread_local void (*sleep_hook)(void *);
static _Thread_local void *sleep_argument;

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
	pthread_attr_t attributes;
	int err = pthread_attr_init(&attributes);
	if (err)
		return -err;
	pthread_attr_setstacksize(&attributes, 512 * KIB);

	sigset_t all, before;
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	err = pthread_create(thread, &attributes, run, argument);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	pthread_attr_destroy(&attributes);
	if (!err)
		pthread_setname_np(*thread, name);
	return -err;
}

unsigned thread_processors(void)
{
	cpu_set_t allowed;
	if (sched_getaffinity(0, sizeof(allowed), &allowed))
		return CPU_SETSIZE; /* there are more than the set can hold */
	return (unsigned)CPU_COUNT(&allowed);
}

void thread_init_lock(pthread_mutex_t *lock)
{
	pthread_mutexattr_t attributes;
	pthread_mutexattr_init(&attributes);
	pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ADAPTIVE_NP);
	pthread_mutex_init(lock, &attributes);
	pthread_mutexattr_destroy(&attributes);
}

void thread_init_fair_lock(pthread_mutex_t *lock)
{
	pthread_mutexattr_t attributes;
	pthread_mutexattr_init(&attributes);
	pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
	pthread_mutex_init(lock, &attributes);
	pthread_mutexattr_destroy(&attributes);
}

void thread_sleep(uint64_t ns)
{
	thread_will_sleep();
	clock_sleep(ns);
}

void thread_on_sleep(void (*hook)(void *), void *argument)
{
	sleep_hook = hook;
	sleep_argument = argument;
}

void thread_will_sleep(void)
{
	if (sleep_hook)
		sleep_hook(sleep_argument);
}

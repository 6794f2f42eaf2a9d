/* base/thread.h: starting threads, their locks, and saying that one is about to sleep. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/event.h"

/* Starts a named thread, with a 512 KiB stack and every signal blocked. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

/* The processors that this process may run on. */
unsigned thread_processors(void);

/* A mutex for short holds: a thread that finds it taken polls briefly before it sleeps. */
void thread_init_lock(pthread_mutex_t *lock);

/* A mutex that passes straight to whoever waits, and lends its holder a waiter's priority. So
 * neither a long job that keeps taking it, nor a holder on a busy processor, keeps an urgent thread
 * out. */
void thread_init_fair_lock(pthread_mutex_t *lock);

/* A thread that serves a queue sets a hook, and the code beneath it calls thread_will_sleep()
 * before any wait that may be long, so that another thread can take over the queue. */
void thread_on_sleep(void (*hook)(void *), void *argument);
void thread_will_sleep(void);
void thread_sleep(uint64_t ns); /* says so first */

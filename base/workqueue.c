#include "base/workqueue.h"

#include <errno.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"

#define IDLE_NS (2 * SECOND)

struct workqueue {
	const char *name;
	unsigned threads_most;

	pthread_mutex_t lock;
	pthread_cond_t added;
	pthread_cond_t ended; /* a thread has, or all the work */
	struct list queue;
	unsigned queued, threads, idle;
	bool stopping;
	/* Each thread that ends joins the one before it, so this is the last to be joined. */
	pthread_t ended_last;
	bool any_ended;
};

/* Returns false if the thread is to end. One always stays, in case no other can be started. */
static bool await_work(struct workqueue *queue)
{
	struct timespec until = clock_timespec(clock_now() + IDLE_NS);
	int err = 0;
	while (!queue->queued && !queue->stopping && (!err || queue->threads == 1))
		err = err ? pthread_cond_wait(&queue->added, &queue->lock)
			  : pthread_cond_clockwait(&queue->added, &queue->lock, CLOCK_MONOTONIC,
						   &until);
	return queue->queued;
}

static void *serve(void *argument)
{
	struct workqueue *queue = argument;
	pthread_mutex_lock(&queue->lock);
	while (await_work(queue)) {
		struct work *work = list_first(&queue->queue, struct work, link);
		void (*run)(struct work *) = work->run;
		list_remove(&work->link);
		queue->queued--;
		queue->idle--;
		pthread_mutex_unlock(&queue->lock);
		run(work);
		pthread_mutex_lock(&queue->lock);
		if (++queue->idle == queue->threads)
			pthread_cond_broadcast(&queue->ended);
	}
	queue->idle--;
	queue->threads--;
	pthread_t before = queue->ended_last;
	bool joins = queue->any_ended;
	queue->ended_last = pthread_self();
	queue->any_ended = true;
	pthread_cond_signal(&queue->ended);
	pthread_mutex_unlock(&queue->lock);
	if (joins)
		pthread_join(before, NULL);
	return NULL;
}

static int add_thread(struct workqueue *queue)
{
	pthread_t thread;
	int err = thread_start(&thread, queue->name, serve, queue);
	queue->threads += !err;
	queue->idle += !err;
	return err;
}

int workqueue_create(const char *name, unsigned threads_most, struct workqueue **out)
{
	struct workqueue *queue = malloc(sizeof(*queue));
	if (!queue)
		return -ENOMEM;
	*queue = (struct workqueue){ .name = name,
				     .threads_most = threads_most,
				     .lock = PTHREAD_MUTEX_INITIALIZER,
				     .added = PTHREAD_COND_INITIALIZER,
				     .ended = PTHREAD_COND_INITIALIZER };
	list_init(&queue->queue);
	pthread_mutex_lock(&queue->lock);
	int err = add_thread(queue);
	pthread_mutex_unlock(&queue->lock);
	if (err)
		free(queue);
	else
		*out = queue;
	return err;
}

void workqueue_add(struct workqueue *queue, struct work *work, void (*run)(struct work *))
{
	pthread_mutex_lock(&queue->lock);
	work->run = run;
	list_append(&queue->queue, &work->link);
	if (++queue->queued <= queue->idle)
		pthread_cond_signal(&queue->added);
	else if (queue->threads < queue->threads_most)
		add_thread(queue);
	pthread_mutex_unlock(&queue->lock);
}

void workqueue_flush(struct workqueue *queue)
{
	pthread_mutex_lock(&queue->lock);
	while (queue->queued || queue->idle != queue->threads)
		pthread_cond_wait(&queue->ended, &queue->lock);
	pthread_mutex_unlock(&queue->lock);
}

void workqueue_destroy(struct workqueue *queue)
{
	if (!queue)
		return;
	pthread_mutex_lock(&queue->lock);
	queue->stopping = true;
	pthread_cond_broadcast(&queue->added);
	while (queue->threads)
		pthread_cond_wait(&queue->ended, &queue->lock);
	pthread_mutex_unlock(&queue->lock);
	pthread_join(queue->ended_last, NULL);
	free(queue);
}

#include "node/errand.h"

#include <errno.h>

#include "base/thread.h"

void errand_init(struct errand *errand, const char *name, json_t *(*run)(void *), void *self)
{
	*errand = (struct errand){ .name = name, .run = run, .self = self };
	pthread_mutex_init(&errand->lock, NULL);
}

void errand_destroy(struct errand *errand)
{
	if (errand->begun)
		pthread_join(errand->thread, NULL);
	json_decref(errand->result);
	pthread_mutex_destroy(&errand->lock);
}

static void *run_once(void *self)
{
	struct errand *errand = self;
	json_t *result = errand->run(errand->self);
	pthread_mutex_lock(&errand->lock);
	json_decref(errand->result);
	errand->result = result;
	errand->ended++;
	pthread_mutex_unlock(&errand->lock);
	return NULL;
}

bool errand_is_running(struct errand *errand)
{
	pthread_mutex_lock(&errand->lock);
	bool running = errand->ended < errand->begun;
	pthread_mutex_unlock(&errand->lock);
	return running;
}

uint64_t errand_begin(struct errand *errand)
{
	pthread_t thread;
	pthread_mutex_lock(&errand->lock);
	if (errand->ended == errand->begun &&
	    !thread_start(&thread, errand->name, run_once, errand)) {
		if (errand->begun++)
			pthread_join(errand->thread, NULL); /* it has nothing left to do */
		errand->thread = thread;
	}
	uint64_t ticket = errand->ended < errand->begun ? errand->begun : 0;
	pthread_mutex_unlock(&errand->lock);
	return ticket;
}

int errand_result(struct errand *errand, uint64_t ticket, json_t **out)
{
	int err = 0;
	pthread_mutex_lock(&errand->lock);
	if (!ticket || ticket > errand->begun) {
		err = -ESTALE;
	} else if (ticket > errand->ended) {
		err = -EINPROGRESS;
	} else {
		*out = json_deep_copy(errand->result);
		err = *out ? 0 : -EIO;
	}
	pthread_mutex_unlock(&errand->lock);
	return err;
}

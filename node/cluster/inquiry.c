#include "node/cluster/inquiry.h"

#include <errno.h>

#include "base/thread.h"

void inquiry_init(struct inquiry *inquiry, const char *name, json_t *(*run)(void *), void *self)
{
	*inquiry = (struct inquiry){ .name = name, .run = run, .self = self };
	pthread_mutex_init(&inquiry->lock, NULL);
}

void inquiry_destroy(struct inquiry *inquiry)
{
	if (inquiry->begun)
		pthread_join(inquiry->thread, NULL);
	json_decref(inquiry->result);
	pthread_mutex_destroy(&inquiry->lock);
}

static void *run_once(void *self)
{
	struct inquiry *inquiry = self;
	json_t *result = inquiry->run(inquiry->self);
	pthread_mutex_lock(&inquiry->lock);
	json_decref(inquiry->result);
	inquiry->result = result;
	inquiry->ended++;
	pthread_mutex_unlock(&inquiry->lock);
	return NULL;
}

bool inquiry_is_running(struct inquiry *inquiry)
{
	pthread_mutex_lock(&inquiry->lock);
	bool running = inquiry->ended < inquiry->begun;
	pthread_mutex_unlock(&inquiry->lock);
	return running;
}

uint64_t inquiry_begin(struct inquiry *inquiry)
{
	pthread_t thread;
	pthread_mutex_lock(&inquiry->lock);
	if (inquiry->ended == inquiry->begun &&
	    !thread_start(&thread, inquiry->name, run_once, inquiry)) {
		if (inquiry->begun++)
			pthread_join(inquiry->thread, NULL); /* it has nothing left to do */
		inquiry->thread = thread;
	}
	uint64_t ticket = inquiry->ended < inquiry->begun ? inquiry->begun : 0;
	pthread_mutex_unlock(&inquiry->lock);
	return ticket;
}

int inquiry_result(struct inquiry *inquiry, uint64_t ticket, json_t **out)
{
	int err = 0;
	pthread_mutex_lock(&inquiry->lock);
	if (!ticket || ticket > inquiry->begun) {
		err = -ESTALE;
	} else if (ticket > inquiry->ended) {
		err = -EINPROGRESS;
	} else {
		*out = json_deep_copy(inquiry->result);
		err = *out ? 0 : -EIO;
	}
	pthread_mutex_unlock(&inquiry->lock);
	return err;
}

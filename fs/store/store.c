#include "fs/store/store.h"

#include <pthread.h>
#include <stdlib.h>

struct store *store_create(void)
{
	struct store *store = calloc(1, sizeof(*store));
	if (!store)
		return NULL;
	list_init(&store->dirty.link);
	list_init(&store->dirty.queue);
	list_init(&store->sync.link);
	return store;
}

struct store *store_hold(struct store *store)
{
	store->references++;
	return store;
}

void store_put(struct store *store)
{
	if (!--store->references)
		free(store);
}

void store_identify(struct store *store, int fd)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	struct backing_traits traits;
	if (store->known || backing_traits(fd, &traits))
		return;
	pthread_mutex_lock(&lock);
	if (!store->known) {
		store->traits = traits;
		store->clock.many = traits.clients_stamp;
		store->clock.ours = !traits.remote;
		store->known = true;
	}
	pthread_mutex_unlock(&lock);
}

void store_observe(struct store *store, const struct stat_snapshot *snapshot)
{
	if (store->known)
		racy_stamp_learn_clock(&store->clock,
				       clock_nanoseconds(snapshot->attributes.st_ctim), clock_now(),
				       clock_today());
}

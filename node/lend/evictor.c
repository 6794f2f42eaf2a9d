#include "node/lend/evictor.h"

#include "base/thread.h"

static void *run(void *argument)
{
	struct evictor *evictor = argument;
	scope_evict(&evictor->scope, evictor->bytes, &evictor->balloon, &evictor->stopping);
	evictor->busy = false;
	return NULL;
}

static void join(struct evictor *evictor)
{
	if (evictor->joinable)
		pthread_join(evictor->thread, NULL);
	evictor->joinable = false;
}

void evictor_begin(struct evictor *evictor, const struct scope *scope, uint64_t bytes)
{
	if (evictor->busy)
		return;
	join(evictor);
	evictor->tree = *scope->cgroup.tree;
	evictor->scope = *scope;
	evictor->scope.cgroup.tree = &evictor->tree;
	evictor->bytes = bytes;
	evictor->busy = true;
	evictor->joinable = !thread_start(&evictor->thread, "evict", run, evictor);
	if (!evictor->joinable)
		evictor->busy = false;
}

void evictor_stop(struct evictor *evictor)
{
	evictor->stopping = true;
	join(evictor);
}

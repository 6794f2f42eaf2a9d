/* node/lend/evictor.h: evicts the owner's cold page cache on a thread of its own. That takes as
 * long as the memory is large, and the pressure thread must go on watching meanwhile. Threads: one
 * calls these. */
#pragma once

#include <pthread.h>

#include "node/lend/memory_domain.h"

/* It starts as zeros. */
struct evictor {
	atomic_uint_least64_t balloon; /* memory that it has taken, and is about to leave free */
	atomic_bool busy, stopping;
	bool joinable;
	pthread_t thread;
	struct cgroup_tree tree;
	struct scope scope;
	uint64_t bytes;
};

/* Does nothing while it is busy, or without a thread. */
void evictor_begin(struct evictor *evictor, const struct scope *scope, uint64_t bytes);
void evictor_stop(struct evictor *evictor);

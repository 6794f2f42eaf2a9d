/* node/lend/memory_domain.h: one stretch of memory that the loan comes out of: the machine's RAM,
 * or that of a limited cgroup around this process. It reads it, has the kernel watch it, and evicts
 * page cache from it.
 * Threads: the owner's alone. */
#pragma once

#include <poll.h>
#include <stdatomic.h>

#include "base/cgroup.h"

struct scope {
	bool machine;
	struct cgroup cgroup;	      /* for the machine, only its tree */
	uint64_t id;		      /* the cgroup's; 0 for the machine */
	struct memory_reading memory; /* the latest */
	uint64_t used;		      /* then, as a glance shows it */

	struct pollfd alarm;  /* ready when memory runs short; fd is -1 if there is none */
	bool early;	      /* whether that is before the headroom is gone */
	uint64_t armed_total; /* the limit that it was set for */
};

void scope_init(struct scope *scope, const struct cgroup *cgroup, bool machine);
void scope_close(struct scope *scope);

int scope_read(struct scope *scope);

/* Whether free memory has fallen by `bytes` since scope_read. Far cheaper than that. */
bool scope_fell(const struct scope *scope, uint64_t bytes);

/* Sets the best alarm that this kernel and our rights allow, unless it is set for this limit. */
void scope_arm(struct scope *scope, uint64_t headroom);
void scope_acknowledge(struct scope *scope); /* after the alarm was ready */

/* Has the kernel evict about this much page cache, and leaves the memory free. That takes time in
 * proportion to the memory. `balloon` is kept at what this process has taken for it meanwhile. */
void scope_evict(struct scope *scope, uint64_t bytes, atomic_uint_least64_t *balloon,
		 const atomic_bool *stopping);

/* node/lend/memory_domain.h: memory that the loan comes out of: the machine's RAM, or that of a
 * limited cgroup around this process. This reads it, sets an alarm on it, and evicts page cache.
 * Threads: one at a time. */
#pragma once

#include <poll.h>
#include <stdatomic.h>

#include "base/cgroup.h"

struct memory_domain {
	bool machine;
	struct cgroup cgroup;	      /* for the machine, only its tree */
	uint64_t id;		      /* the cgroup's; 0 for the machine */
	struct memory_reading memory; /* the latest */
	uint64_t used;		      /* then, as a glance shows it */

	struct pollfd alarm;  /* ready when memory runs short; fd is -1 if there is none */
	bool early;	      /* whether that is before the headroom is gone */
	uint64_t armed_total; /* the limit that it was set for */
};

void memory_domain_init(struct memory_domain *domain, const struct cgroup *cgroup, bool machine);
void memory_domain_close(struct memory_domain *domain);

int memory_domain_read(struct memory_domain *domain);

/* Whether free memory has fallen by `bytes` since memory_domain_read. Far cheaper than that. */
bool memory_domain_fell(const struct memory_domain *domain, uint64_t bytes);

/* Sets the best alarm that this kernel and our rights allow, unless it is set for this limit. */
void memory_domain_arm(struct memory_domain *domain, uint64_t headroom);
void memory_domain_acknowledge(struct memory_domain *domain); /* after the alarm was ready */

/* Has the kernel evict about this much page cache, and leaves the memory free. That takes time in
 * proportion to the memory. `balloon` is kept at what this process has taken for it meanwhile. */
void memory_domain_evict(struct memory_domain *domain, uint64_t bytes,
			 atomic_uint_least64_t *balloon, const atomic_bool *stopping);

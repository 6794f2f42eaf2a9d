/* base/stripe.h: for what many threads write and few read. It is kept in a stripe for each
 * processor, so that its cache lines stay where they are. A thread can be moved at any moment, so
 * the stripes are still written atomically. */
#pragma once

#include <sched.h>

enum { STRIPES = 64, CACHE_LINE_BYTES = 64 };

static inline unsigned stripe_here(unsigned stripes)
{
	return (unsigned)sched_getcpu() % stripes;
}

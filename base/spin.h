/* base/spin.h: decides how long to poll before sleeping. A wake-up costs more than a peer hit, so
 * polling pays while events come quickly; when they stop coming in time, it is tried ever more
 * rarely.
 * Threads: share one freely; a lost update costs at most one poll.
 *
 *	uint64_t until = spin_begin(&spin, clock_now());
 *	while (!(ready = poll_once()) && spin_again(until)) {}
 *	spin_end(&spin, until, ready);
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct spin {
	atomic_uint failures; /* polls in a row that ended in sleep */
	atomic_uint skips;    /* waits still to be made without polling */
};

uint64_t spin_begin(struct spin *spin, uint64_t now); /* when to give up; 0 for at once */
bool spin_again(uint64_t until);		      /* yields to whoever can use this CPU */
void spin_end(struct spin *spin, uint64_t until, bool ready);

/* The programs that are being served may compute between their requests. So for a while nothing
 * polls if several threads are waiting for each processor. Others are served faster by polling. */
void spin_beware_of_crowds(uint64_t now);

#include "fs/telling.h"

#include "base/clock.h"

#define COMES_BACK_WITHIN_NS (5 * SECOND) /* unless its thread was killed */

static bool is_under_way(const struct telling *telling, struct disturbance disturbance)
{
	return telling->offered && telling->at && !disturbance.pending &&
	       telling->finished == disturbance.finished;
}

void telling_begin(struct telling *telling)
{
	telling->untold = true;
	telling->offered = false;
}

void telling_offer(struct telling *telling, struct disturbance disturbance)
{
	telling->offered |= !disturbance.pending;
}

void telling_opened(struct telling *telling, struct disturbance disturbance, pid_t thread)
{
	if (is_under_way(telling, disturbance) && telling->thread == thread)
		telling->untold = false;
}

/* One open at a time is enough, and a second try that is not known for one must not fail. */
bool telling_wants_lookup(const struct telling *telling, struct disturbance disturbance,
			  uint64_t now)
{
	return telling->untold &&
	       (!is_under_way(telling, disturbance) || now > telling->at + COMES_BACK_WITHIN_NS);
}

void telling_send_back(struct telling *telling, struct disturbance disturbance, pid_t thread,
		       uint64_t now)
{
	telling->thread = thread;
	telling->finished = disturbance.finished;
	telling->at = now;
}

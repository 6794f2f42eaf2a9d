#include "net/client/bulk_lanes.h"

#include <errno.h>
#include <sys/eventfd.h>

#include "base/util.h"

/* In `users`, beside the count of calls. */
enum { OPEN = 1 << 30, HELD = 1 << 29, CALLS = HELD - 1 };

enum { STRAYS_MAKE_A_STREAM = 8 };

/* More lanes than processors still pay: threads that share one must wake each other. */
enum { DESCRIPTORS_PER_PROCESSOR = 8 };

static _Thread_local char this_thread;

void bulk_lanes_init(struct bulk_lanes *lanes, struct channel_shared *shared,
		     const struct transport *transport)
{
	unsigned descriptors = DESCRIPTORS_PER_PROCESSOR * thread_processors();
	*lanes = (struct bulk_lanes){
		.shared = shared,
		.places = transport->grant,
		.most = (unsigned)min_u64(descriptors / transport->descriptors, BULK_LANES_MAX),
	};
}

static void want_another(struct bulk_lanes *lanes)
{
	if (!lanes->wanted && !atomic_exchange(&lanes->wanted, true))
		eventfd_write(lanes->shared->wake_fd, 1);
}

/* The lane on which this thread is pipelining, or else the first with the fewest calls, so that
 * those which are not needed fall idle. NULL if none is open. */
static struct bulk_lane *choose(struct bulk_lanes *lanes)
{
	struct bulk_lane *best = NULL;
	unsigned fewest = CALLS, open = 0;
	for (struct bulk_lane *lane = lanes->at; lane < lanes->at + lanes->most; lane++) {
		unsigned users = lane->users, calls = users & CALLS;
		if (!(users & OPEN))
			continue;
		if (calls && lane->caller == &this_thread)
			return lane;
		open++;
		if (calls < fewest) {
			fewest = calls;
			best = lane;
		}
	}
	if (best && fewest && open < lanes->most)
		want_another(lanes);
	return best;
}

static bool enter(struct bulk_lane *lane)
{
	unsigned users = lane->users;
	while (users & OPEN)
		if (atomic_compare_exchange_weak(&lane->users, &users, users + 1))
			return true;
	return false;
}

static void leave(struct bulk_lane *lane, unsigned share)
{
	if (atomic_fetch_sub(&lane->users, share) != share)
		return;
	channel_destroy(lane->channel);
	lane->channel = NULL;
}

struct bulk_lane *bulk_lane_take(struct bulk_lanes *lanes)
{
	for (struct bulk_lane *lane; (lane = choose(lanes));) {
		if (!enter(lane))
			continue;
		if (!channel_failure(lane->channel)) {
			lane->caller = &this_thread;
			lane->used = true;
			return lane;
		}
		lane->users &= ~OPEN;
		leave(lane, 1);
	}
	bool follows_another = atomic_exchange(&lanes->stray_caller, &this_thread) != &this_thread;
	bool overlaps = lanes->strays++ && follows_another;
	if (overlaps || (lanes->places && !(++lanes->strays_ever % STRAYS_MAKE_A_STREAM)))
		want_another(lanes);
	return NULL;
}

void bulk_lane_return(struct bulk_lanes *lanes, struct bulk_lane *lane)
{
	if (lane)
		leave(lane, 1);
	else
		lanes->strays--;
}

void bulk_lanes_note_small(struct bulk_lanes *lanes)
{
	if (lanes->strays && lanes->stray_caller != &this_thread)
		want_another(lanes);
}

void bulk_lane_open(struct bulk_lane *lane, struct channel *channel)
{
	lane->channel = channel;
	lane->used = true;
	lane->users = OPEN | HELD;
}

void bulk_lane_close(struct bulk_lane *lane)
{
	lane->users &= ~OPEN;
	channel_fail(lane->channel, -ECONNRESET);
	leave(lane, HELD);
}

bool bulk_lane_retire(struct bulk_lane *lane)
{
	unsigned idle = OPEN | HELD;
	return !atomic_exchange(&lane->used, false) &&
	       atomic_compare_exchange_strong(&lane->users, &idle, HELD);
}

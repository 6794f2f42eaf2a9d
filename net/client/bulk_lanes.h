/* net/client/bulk_lanes.h: the further connections of one session, for calls with large replies.
 * A thread gets a lane to itself while there are enough, so that streams share no socket, lock or
 * thread of the lender's, and small reads do not wait behind them.
 * Threads: any may take and return a lane, with no lock. Only the connector adds and closes them.
 */
#pragma once

#include "net/client/channel.h"

enum { BULK_LANES_MAX = 32 };

struct bulk_lane {
	_Alignas(64) atomic_uint users;	 /* its calls, and the connector while it is open */
	atomic_bool used;		 /* since the connector last looked */
	const void *_Atomic caller;	 /* the thread that took it last */
	struct channel *_Atomic channel; /* NULL once its last user has left */
};

struct bulk_lanes {
	struct channel_shared *shared;
	unsigned most;
	bool places; /* the transport places replies on these lanes, so a lone stream gains too */
	atomic_bool wanted; /* another would help; the connector clears it */

	/* The large calls that found no lane, and went with the small ones. */
	atomic_uint strays, strays_ever;
	const void *_Atomic stray_caller;

	struct bulk_lane at[BULK_LANES_MAX];
};

void bulk_lanes_init(struct bulk_lanes *lanes, struct channel_shared *shared,
		     const struct transport *transport);

/* For a large call. With NULL it is a stray, and takes the read lane. Either is to be returned. */
struct bulk_lane *bulk_lane_take(struct bulk_lanes *lanes);
void bulk_lane_return(struct bulk_lanes *lanes, struct bulk_lane *lane);

/* Says that a small call is about to take the read lane. */
void bulk_lanes_note_small(struct bulk_lanes *lanes);

/* ---- The connector's ---- */

void bulk_lane_open(struct bulk_lane *lane, struct channel *channel); /* one that has no channel */
void bulk_lane_close(struct bulk_lane *lane);			      /* and fails its calls */

/* True if it has had no call since this was last asked. It then takes no more: close it. */
bool bulk_lane_retire(struct bulk_lane *lane);

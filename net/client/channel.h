/* net/client/channel.h: the calling end of one proved connection, shared by any number of threads.
 *
 * It has no thread of its own. A caller sends its request, and polls for replies, delivering other
 * callers' along with its own. Of the callers that must sleep, one (the sleeper) waits on the
 * stream, and the rest on their own events. When the sleeper leaves, it wakes another to take over.
 *
 * Locks: `sending` or `receiving`, then `calls`, or the stream's own. None is held while asleep. */
#pragma once

#include "base/counters.h"
#include "net/protocol/frame.h"
#include "net/transport/transport.h"

struct channel;

/* What the channels of one node share. */
struct channel_shared {
	int wake_fd;		     /* an eventfd, signalled when a channel fails */
	atomic_size_t backlog_bytes; /* of requests that were cut off by their deadline */
	uint64_t silence_max;	     /* how long calls may time out with no reply at all */
	struct counters *counters;
};

/* A call with room for this much is part of a stream. */
enum { LARGE_REPLY_BYTES = 96 * 1024 };

/* From this word on, rpc_call.opaque is left to the channel's owner. */
enum { CALL_OWNER_WORD = 13 };

/* Takes the stream, unless it returns NULL for want of memory. */
struct channel *channel_create(struct stream *stream, const struct frame_keys *keys,
			       struct channel_shared *shared);
void channel_destroy(struct channel *channel); /* when no call is out; accepts NULL */

/* As in struct rpc_ops. */
int channel_start(struct channel *channel, struct rpc_call *call, uint64_t deadline);
int channel_finish(struct channel *channel, struct rpc_call *call, uint64_t deadline);

/* Ends the connection and every call on it. The first cause is the one remembered. */
void channel_fail(struct channel *channel, int cause);
int channel_failure(const struct channel *channel); /* 0 while it works */

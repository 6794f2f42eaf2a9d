#include "net/client/bulk_connector.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/util.h"

#define PAUSE_MIN (50 * MILLISECOND)
#define PAUSE_MAX (10 * SECOND)

enum { LANES_PER_PROCESSOR = 16 };

struct bulk_connector {
	struct bulk_lanes *lanes;
	struct bulk_route route;
	uint64_t sweep_at, paused_until, pause;
	struct open_lane {
		struct stream *stream; /* its channel's; NULL unless the lane is open */
		uint64_t secret_id;
	} open[BULK_LANES_MAX];

	/* The lane that is being opened. */
	struct stream *stream;
	unsigned number;
	bool connected;
	uint64_t deadline;
	struct handshake handshake;
};

unsigned bulk_allowance(void)
{
	struct rlimit limit = { .rlim_cur = 1024 };
	getrlimit(RLIMIT_NOFILE, &limit);
	return (unsigned)min_u64((uint64_t)LANES_PER_PROCESSOR * thread_processors(),
				 limit.rlim_cur / 32);
}

struct bulk_connector *bulk_connector_create(struct bulk_lanes *lanes,
					     const struct bulk_route *route)
{
	struct bulk_connector *bulk = calloc(1, sizeof(*bulk));
	if (bulk) {
		bulk->lanes = lanes;
		bulk->route = *route;
	}
	return bulk;
}

static void back_off(struct bulk_connector *bulk, uint64_t now)
{
	if (now < bulk->paused_until)
		return;
	bool again = now - bulk->paused_until < SECOND;
	bulk->pause = clamp_u64(again ? 2 * bulk->pause : 0, PAUSE_MIN, PAUSE_MAX);
	bulk->paused_until = now + bulk->pause;
}

static void close_lane(struct bulk_connector *bulk, unsigned number)
{
	struct stream *stream = bulk->open[number].stream;
	stream->transport->watch(stream, bulk->route.epoll, WANT_NOTHING, NULL);
	bulk->open[number].stream = NULL;
	bulk_lane_close(&bulk->lanes->at[number]);
	++*bulk->route.allowance;
}

static void give_up_opening(struct bulk_connector *bulk)
{
	if (!bulk->stream)
		return;
	stream_discard(bulk->stream, bulk->route.epoll);
	bulk->stream = NULL;
	handshake_wipe(&bulk->handshake);
	++*bulk->route.allowance;
}

void bulk_connector_destroy(struct bulk_connector *bulk)
{
	if (!bulk)
		return;
	give_up_opening(bulk);
	for (unsigned i = 0; i < bulk->lanes->most; i++)
		if (bulk->open[i].stream)
			close_lane(bulk, i);
	free(bulk);
}

static int begin_opening(struct bulk_connector *bulk, uint64_t now)
{
	const struct bulk_route *route = &bulk->route;
	bulk->number = 0;
	while (bulk->number < bulk->lanes->most && bulk->lanes->at[bulk->number].channel)
		bulk->number++;
	if (bulk->number == bulk->lanes->most || !*route->allowance)
		return -EBUSY;
	const struct connect_request request = {
		.to = &route->to,
		.from = route->from.any.sa_family ? &route->from : NULL,
		.lane = RPC_LANE_BULK,
	};
	int err = route->transport->connect(&request, &bulk->stream);
	if (err)
		return err;
	--*route->allowance;
	bulk->connected = false;
	bulk->deadline = now + CONNECT_TIMEOUT;
	return route->transport->watch(bulk->stream, route->epoll, WANT_SEND, route->tag);
}

static int begin_handshake(struct bulk_connector *bulk, uint64_t now)
{
	const struct bulk_route *route = &bulk->route;
	int err = route->transport->check(bulk->stream);
	if (err)
		return err == -EINPROGRESS ? -EAGAIN : err;
	bulk->connected = true;
	bulk->deadline = now + HANDSHAKE_TIMEOUT;
	err = route->transport->watch(bulk->stream, route->epoll, WANT_RECEIVE, route->tag);
	if (!err)
		err = handshake_start_client(&bulk->handshake, route->identity, route->server,
					     RPC_LANE_BULK, bulk->stream);
	/* The secrets may have changed since the session began. */
	bulk->handshake.secret = route->secret % (bulk->handshake.secrets.count ?: 1);
	return err;
}

static int continue_opening(struct bulk_connector *bulk, uint64_t now)
{
	struct bulk_route *route = &bulk->route;
	int err = bulk->connected ? 0 : begin_handshake(bulk, now);
	err = err ?: handshake_step(&bulk->handshake, bulk->stream);
	err = err ?: route->transport->watch(bulk->stream, route->epoll, WANT_HANGUP, route->tag);
	route->secret += err == -EKEYREJECTED;
	if (err == -EBUSY) /* it is full, and all of its clients are asking */
		bulk->paused_until = now + PAUSE_MAX;
	if (err == -EAGAIN)
		return now < bulk->deadline ? 0 : -ETIMEDOUT;
	if (err)
		return err;
	uint64_t secret_id = handshake_secret_id(&bulk->handshake);
	if (!identity_accepts(route->identity, secret_id))
		return -EKEYREVOKED;
	struct channel *channel =
		channel_create(bulk->stream, &bulk->handshake.keys, bulk->lanes->shared);
	if (!channel)
		return -ENOMEM;
	bulk->open[bulk->number] = (struct open_lane){ bulk->stream, secret_id };
	bulk->stream = NULL;
	handshake_wipe(&bulk->handshake);
	bulk_lane_open(&bulk->lanes->at[bulk->number], channel);
	bulk->lanes->wanted = false;
	return 0;
}

/* True if any lane is left open. One that is in use needs no keepalive, and an idle one goes. */
static bool sweep(struct bulk_connector *bulk, bool has_event, uint64_t now)
{
	bool is_time = now >= bulk->sweep_at, any = false;
	if (is_time)
		bulk->sweep_at = (now / KEEPALIVE_INTERVAL + 1) * KEEPALIVE_INTERVAL;
	for (unsigned i = 0; i < bulk->lanes->most; i++) {
		struct bulk_lane *lane = &bulk->lanes->at[i];
		struct stream *stream = bulk->open[i].stream;
		if (!stream)
			continue;
		bool failed = channel_failure(lane->channel) ||
			      (has_event && stream->transport->check(stream));
		if (failed)
			back_off(bulk, now);
		if (failed || (is_time && bulk_lane_retire(lane)))
			close_lane(bulk, i);
		else
			any = true;
	}
	return any;
}

uint64_t bulk_connector_step(struct bulk_connector *bulk, bool has_event, uint64_t now)
{
	int err = 0;
	if (bulk->stream && (has_event || now >= bulk->deadline))
		err = continue_opening(bulk, now);
	uint64_t due = sweep(bulk, has_event, now) ? bulk->sweep_at : NEVER;
	if (!bulk->stream && bulk->lanes->wanted && now >= bulk->paused_until)
		err = begin_opening(bulk, now);
	if (err) {
		bulk->lanes->wanted = false; /* until a caller says so again */
		give_up_opening(bulk);
		back_off(bulk, now);
	}
	if (bulk->stream)
		return min_u64(due, bulk->deadline);
	return bulk->lanes->wanted ? min_u64(due, bulk->paused_until) : due;
}

void bulk_connector_expel(struct bulk_connector *bulk)
{
	for (unsigned i = 0; bulk && i < bulk->lanes->most; i++)
		if (bulk->open[i].stream &&
		    !identity_accepts(bulk->route.identity, bulk->open[i].secret_id))
			channel_fail(bulk->lanes->at[i].channel, -EKEYREVOKED);
}

#include "net/client/connector.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/reserve.h"
#include "base/util.h"

#define CONNECT_TIME (2500 * MILLISECOND)
#define GREET_TIME (5 * SECOND)
#define FIRST_PAUSE (20 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)

/* A round tries each route to a peer (every address by RDMA, then by TCP) until one of them takes
 * both lanes, one after the other. */
struct line {
	struct link *link;
	enum { PAUSED, RESOLVING, CONNECTING, GREETING, OPEN } phase;
	uint64_t due; /* when the phase ends, or an open line is next tested */
	bool signalled;
	bool reported; /* the link's state has been logged */
	uint64_t pause, opened_at;

	struct lookup *lookup;
	struct addresses addresses;
	unsigned route;
	bool retried_rdma;
	unsigned secret; /* which of this node's is being tried */
	uint64_t secret_marks[RPC_LANES];

	struct session *session; /* the link's own once the line is open */
	uint8_t token[DIAL_TOKEN_BYTES];
	enum rpc_lane lane;		   /* the one being opened */
	struct stream *streams[RPC_LANES]; /* each belongs to its channel, once it has one */
	struct handshake handshake;
};

struct dialler {
	struct dialler_options options;
	pthread_t thread;
	atomic_bool stopping;
	int epoll, wake;
	pthread_mutex_t lock; /* held by the thread unless it sleeps; links' locks nest inside */
	uint64_t random;
	struct line *lines; /* by place */
};

/* Whoever started this node's lender tells of its life, so that link is not logged. */
static bool is_local(const struct line *line)
{
	return line->addresses.at[0].any.sa_family == AF_UNIX;
}

static unsigned rdma_routes(const struct dialler *dialler, const struct line *line)
{
	return dialler->options.rdma && !is_local(line) ? line->addresses.count : 0;
}

static unsigned routes(const struct dialler *dialler, const struct line *line)
{
	return rdma_routes(dialler, line) +
	       (dialler->options.tcp || is_local(line) ? line->addresses.count : 0);
}

static const struct transport *route_transport(const struct dialler *dialler,
					       const struct line *line)
{
	if (is_local(line))
		return &local_transport;
	return line->route < rdma_routes(dialler, line) ? &rdma_transport : &tcp_transport;
}

static const union address *route_address(const struct line *line)
{
	return &line->addresses.at[line->route % line->addresses.count];
}

static const union address *source_for(const struct dialler *dialler, const union address *to)
{
	const struct addresses *sources = dialler->options.sources;
	for (unsigned i = 0; i < sources->count; i++)
		if (sources->at[i].any.sa_family == to->any.sa_family &&
		    !address_is_wildcard(&sources->at[i]))
			return &sources->at[i];
	return NULL;
}

static void hang_up(struct dialler *dialler, struct line *line)
{
	for (unsigned lane = 0; lane < RPC_LANES; lane++) {
		struct stream *stream = line->streams[lane];
		if (stream && line->session->lanes[lane])
			stream->transport->watch(stream, dialler->epoll, WANT_NOTHING, NULL);
		else if (stream)
			stream_discard(stream, dialler->epoll);
		line->streams[lane] = NULL;
	}
	if (line->phase != OPEN)
		session_release(line->session);
	line->session = NULL;
	handshake_forget(&line->handshake);
}

static void end_round(struct dialler *dialler, struct line *line, enum link_state state,
		      const char *cause)
{
	/* A visit is not news, and each survey of a large cluster would log a line for each node.
	 */
	bool wanted = line->link->wanted && !is_local(line);
	if (wanted && (!line->reported || link_state(line->link) != state))
		log_warning("peer %s is %s: %s", line->link->peer.name,
			    state == LINK_REFUSED ? "refused" : "down", cause);
	line->reported = wanted;
	link_lower(dialler->options.links, line->link, state, cause);

	/* Scattered, so that a cluster does not fall on a restarted node all at once. */
	line->pause = clamp_u64(2 * line->pause, FIRST_PAUSE, LONGEST_PAUSE);
	line->due = clock_now() + line->pause - random_next(&dialler->random) % (line->pause / 4);
	line->phase = PAUSED;
}

static const char *reason(const struct line *line, int err)
{
	switch (err) {
	case -ECONNREFUSED:
		return "nothing listens there; start lendfs on it, or check its transport";
	case -ETIMEDOUT:
		return line->phase == CONNECTING ? "no answer; check the host and its firewall"
						 : "it has stopped answering";
	case -ECONNRESET:
	case -EPIPE:
		return "it closed the connection";
	case -EBADMSG:
		return "a message from it was damaged, replayed or forged";
	case -EBUSY:
		return "it has no room for more connections; raise its limit on open files";
	case -ENODEV:
		return "no RDMA device reaches it; set `listen` to an address of an RDMA device";
	case -ENOBUFS:
		return "cannot pin buffers; raise the locked-memory limit (ulimit -l, or LimitMEMLOCK=)";
	case -ESTALE:
		return "it took back memory that was being read";
	case -EKEYREVOKED:
		return "the secret that it was opened with has been withdrawn";
	default:
		return strerror(-err);
	}
}

static void explain(const struct dialler *dialler, const struct line *line, int err,
		    char cause[CAUSE_BYTES])
{
	char address[ADDRESS_TEXT_BYTES];
	int used = snprintf(cause, CAUSE_BYTES,
			    "%s over %s: ", address_text(route_address(line), address),
			    route_transport(dialler, line)->name);
	size_t left = CAUSE_BYTES - (size_t)used;
	if (handshake_refused(err))
		handshake_explain(&line->handshake, err, cause + used, left);
	else
		snprintf(cause + used, left, "%s", reason(line, err));
}

static int connect_lane(struct dialler *dialler, struct line *line, enum rpc_lane lane)
{
	const union address *to = route_address(line);
	const struct dial dial = { to, source_for(dialler, to), lane, line->token };
	line->lane = lane;
	line->due = clock_now() + CONNECT_TIME;
	line->phase = CONNECTING;
	int err = line->session->transport->connect(&dial, &line->streams[lane]);
	if (err)
		return err;
	return line->session->transport->watch(line->streams[lane], dialler->epoll, WANT_SEND,
					       line);
}

static int try_route(struct dialler *dialler, struct line *line)
{
	line->phase = CONNECTING;
	if (getrandom(line->token, sizeof(line->token), 0) != sizeof(line->token))
		return -EIO;
	line->session = session_create(route_transport(dialler, line));
	return line->session ? connect_lane(dialler, line, RPC_LANE_READS) : -ENOMEM;
}

/* The route has failed: goes on to the next, if that could help. */
static void give_up_route(struct dialler *dialler, struct line *line, int err)
{
	while (err) {
		char cause[CAUSE_BYTES];
		explain(dialler, line, err, cause);
		bool another_secret =
			err == -EKEYREJECTED && line->secret + 1 < line->handshake.keyring.count;
		hang_up(dialler, line);
		if (another_secret) {
			line->secret++;
		} else if (line->phase == OPEN || handshake_refused(err) ||
			   ++line->route == routes(dialler, line)) {
			end_round(dialler, line, handshake_refused(err) ? LINK_REFUSED : LINK_DOWN,
				  cause);
			return;
		}
		err = try_route(dialler, line);
	}
}

static void try_routes(struct dialler *dialler, struct line *line)
{
	line->route = 0;
	give_up_route(dialler, line, try_route(dialler, line));
}

static void begin_round(struct dialler *dialler, struct line *line)
{
	line->retried_rdma = false;
	line->secret = 0;
	const struct net_address address = { line->link->peer.host, line->link->peer.port };
	if (address_parse(&address, &line->addresses)) {
		try_routes(dialler, line);
		return;
	}
	line->lookup = lookup_start(&address, dialler->wake);
	line->phase = RESOLVING;
	line->due = NEVER;
	if (!line->lookup)
		end_round(dialler, line, LINK_DOWN, "out of memory or threads to look its name up");
}

static void tend_resolving(struct dialler *dialler, struct line *line)
{
	const char *failure;
	if (!lookup_result(line->lookup, &line->addresses, &failure))
		return;
	lookup_release(line->lookup);
	line->lookup = NULL;
	/* While the resolver is away, the addresses that it last gave will do. */
	if (line->addresses.count) {
		try_routes(dialler, line);
		return;
	}
	char cause[CAUSE_BYTES];
	snprintf(cause, sizeof(cause), "cannot resolve %.100s: %s; check its entry in [peers]",
		 line->link->peer.host, failure);
	end_round(dialler, line, LINK_DOWN, cause);
}

static void open_line(struct dialler *dialler, struct line *line)
{
	const struct transport *transport = line->session->transport;
	line->phase = OPEN;
	line->opened_at = clock_now();
	line->due = transport->keep_alive ? line->opened_at + KEEPALIVE_INTERVAL : NEVER;
	line->reported = true;
	if (line->link->wanted && !is_local(line))
		log_info("peer %s is up, over %s", line->link->peer.name, transport->name);
	link_raise(dialler->options.links, line->link, line->session);
}

/* A peer that started or thawed between our two attempts would otherwise stay on TCP for good. */
static bool should_retry_rdma(const struct dialler *dialler, const struct line *line)
{
	return dialler->options.rdma && line->session->transport == &tcp_transport &&
	       (line->handshake.features & FEATURE_SERVES_RDMA) && !line->retried_rdma;
}

static int greet(struct dialler *dialler, struct line *line)
{
	struct stream *stream = line->streams[line->lane];
	int err;
	do
		err = handshake_step(&line->handshake, stream);
	while (err == -EAGAIN && !stream_arm(stream, WANT_RECEIVE));
	if (err)
		return err;
	if (should_retry_rdma(dialler, line)) {
		hang_up(dialler, line);
		line->retried_rdma = true;
		line->route = 0;
		return try_route(dialler, line);
	}

	line->secret_marks[line->lane] = handshake_secret_mark(&line->handshake);
	line->session->lanes[line->lane] =
		channel_create(stream, &line->handshake.keys, &dialler->options.links->commons);
	handshake_forget(&line->handshake);
	if (!line->session->lanes[line->lane])
		return -ENOMEM;
	err = stream->transport->watch(stream, dialler->epoll, WANT_HANGUP, line);
	if (err)
		return err;
	if (line->lane == RPC_LANE_READS)
		return connect_lane(dialler, line, RPC_LANE_BACKGROUND);
	open_line(dialler, line);
	return 0;
}

static int await_connection(struct dialler *dialler, struct line *line)
{
	struct stream *stream = line->streams[line->lane];
	int err = stream->transport->check(stream);
	if (err)
		return err == -EINPROGRESS ? -EAGAIN : err;
	line->phase = GREETING;
	line->due = clock_now() + GREET_TIME;
	err = stream->transport->watch(stream, dialler->epoll, WANT_RECEIVE, line);
	/* Not its name, which may change while a lender keeps our pages. */
	char server[24];
	snprintf(server, sizeof(server), "%llu", (unsigned long long)line->link->occupant);
	if (!err)
		err = handshake_dial(&line->handshake, dialler->options.identity, server,
				     line->lane, stream);
	line->handshake.secret = line->secret;
	return err ? err : greet(dialler, line);
}

/* Why one of the lanes that are already proved has ended, or 0. */
static int proved_lanes_failure(struct line *line, bool ask_transport)
{
	for (unsigned lane = 0; lane < RPC_LANES && line->session->lanes[lane]; lane++) {
		int err = channel_failure(line->session->lanes[lane]);
		if (err)
			return err;
	}
	for (unsigned lane = 0; ask_transport && lane < RPC_LANES && line->session->lanes[lane];
	     lane++) {
		int err = line->session->transport->check(line->streams[lane]);
		if (err)
			return err;
	}
	return 0;
}

static void tend_opening(struct dialler *dialler, struct line *line, uint64_t now)
{
	int err = proved_lanes_failure(line, true);
	if (!err)
		err = line->phase == CONNECTING ? await_connection(dialler, line)
						: greet(dialler, line);
	if (err == -EAGAIN)
		err = now >= line->due ? -ETIMEDOUT : 0;
	give_up_route(dialler, line, err);
}

static void tend_open(struct dialler *dialler, struct line *line, bool stirred, uint64_t now)
{
	int err = proved_lanes_failure(line, stirred);
	if (err) {
		/* One that fails as soon as it opens keeps backing off. */
		if (now - line->opened_at > LONGEST_PAUSE / 4)
			line->pause = 0;
		give_up_route(dialler, line, err);
	} else if (now >= line->due) {
		for (unsigned lane = 0; lane < RPC_LANES; lane++)
			line->session->transport->keep_alive(line->streams[lane]);
		/* On a common beat, so that all lines share one wake-up. */
		line->due = (now / KEEPALIVE_INTERVAL + 1) * KEEPALIVE_INTERVAL;
	}
}

static void reset(struct dialler *dialler, struct line *line, enum link_state state,
		  const char *cause)
{
	struct link *link = &dialler->options.links->at[line - dialler->lines];
	lookup_release(line->lookup);
	hang_up(dialler, line);
	link_lower(dialler->options.links, link, state, cause);
	*line = (struct line){ 0 };
}

/* Returns when the line next needs attention, events aside. A line at rest has no `link`. */
static uint64_t tend(struct dialler *dialler, struct line *line, struct link *link)
{
	if (!link->peer.name[0])
		return NEVER;
	if (!link->wanted && !link->visited) {
		if (line->link || link_state(link) != LINK_IDLE)
			reset(dialler, line, LINK_IDLE, "not needed yet");
		return NEVER;
	}
	line->link = link;
	uint64_t now = clock_now();
	bool stirred = line->signalled || now >= line->due;
	line->signalled = false;
	if (line->phase == OPEN)
		tend_open(dialler, line, stirred, now);
	else if (line->phase == RESOLVING)
		tend_resolving(dialler, line);
	else if (line->phase != PAUSED && stirred)
		tend_opening(dialler, line, now);

	if (line->phase == OPEN)
		line->link->prompted = false;
	if (line->phase == PAUSED &&
	    (atomic_exchange(&line->link->prompted, false) || now >= line->due))
		begin_round(dialler, line);
	return line->due;
}

static void *run(void *argument)
{
	struct dialler *dialler = argument;
	struct links *links = dialler->options.links;
	void *tags[POLLER_EVENTS_MAX];
	unsigned count = 0;
	while (!dialler->stopping) {
		uint64_t due = NEVER;
		pthread_mutex_lock(&dialler->lock);
		for (unsigned i = 0; i < count; i++)
			if (tags[i])
				((struct line *)tags[i])->signalled = true;
		for (unsigned i = 0; i < links->count; i++)
			due = min_u64(due, tend(dialler, &dialler->lines[i], &links->at[i]));
		pthread_mutex_unlock(&dialler->lock);
		count = poller_wait(dialler->epoll, dialler->wake, due, tags);
	}
	return NULL;
}

void dialler_pause(struct dialler *dialler)
{
	pthread_mutex_lock(&dialler->lock);
}

void dialler_resume(struct dialler *dialler)
{
	pthread_mutex_unlock(&dialler->lock);
	eventfd_write(dialler->wake, 1);
}

void dialler_forget(struct dialler *dialler, unsigned place)
{
	reset(dialler, &dialler->lines[place], LINK_DOWN, "not greeted yet");
}

void dialler_expel(struct dialler *dialler)
{
	for (unsigned i = 0; i < dialler->options.links->count; i++) {
		struct line *line = &dialler->lines[i];
		for (unsigned lane = 0; line->session && lane < RPC_LANES; lane++)
			if (line->session->lanes[lane] &&
			    !identity_accepts(dialler->options.identity, line->secret_marks[lane]))
				channel_fail(line->session->lanes[lane], -EKEYREVOKED);
	}
}

static void dismantle(struct dialler *dialler)
{
	for (unsigned i = 0; i < dialler->options.links->count; i++)
		reset(dialler, &dialler->lines[i], LINK_DOWN, "this node has stopped");
	close_if_open(dialler->epoll);
	reserve_free(dialler->lines, RPC_PLACES_MAX, sizeof(struct line));
	pthread_mutex_destroy(&dialler->lock);
	free(dialler);
}

int dialler_start(const struct dialler_options *options, struct dialler **out)
{
	struct links *links = options->links;
	struct dialler *dialler = calloc(1, sizeof(*dialler));
	if (dialler)
		dialler->lines = reserve_array(RPC_PLACES_MAX, sizeof(struct line));
	if (!dialler || !dialler->lines) {
		free(dialler);
		return -ENOMEM;
	}
	pthread_mutex_init(&dialler->lock, NULL);
	dialler->options = *options;
	dialler->random = clock_now();
	dialler->wake = links->commons.alarm;
	for (unsigned i = 0; i < links->count; i++)
		if (links->at[i].peer.name[0] && !links->at[i].wanted)
			link_lower(links, &links->at[i], LINK_IDLE, "not needed yet");
	dialler->epoll = poller_open(dialler->wake);
	int err = dialler->epoll < 0 ? dialler->epoll
				     : thread_start(&dialler->thread, "net-dial", run, dialler);
	if (err)
		dismantle(dialler);
	else
		*out = dialler;
	return err;
}

void dialler_stop(struct dialler *dialler)
{
	if (!dialler)
		return;
	dialler->stopping = true;
	eventfd_write(dialler->wake, 1);
	pthread_join(dialler->thread, NULL);
	dismantle(dialler);
}

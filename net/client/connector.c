#include "net/client/connector.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/reserve.h"
#include "base/util.h"
#include "base/worker.h"
#include "crypto/random.h"
#include "net/client/bulk_connector.h"

#define BACKOFF_MIN (20 * MILLISECOND)
#define BACKOFF_MAX (2 * SECOND)

/* The state machine of one link. A round tries each route to the peer (every address by RDMA, then
 * by TCP) until one of them takes both lanes, one after the other. */
struct link_fsm {
	struct peer_link *link; /* NULL while the link is idle */
	enum { BACKING_OFF, RESOLVING, CONNECTING, HANDSHAKING, OPEN } phase;
	uint64_t due; /* when the phase ends, or the next keepalive */
	bool signalled;
	bool reported; /* the link's state has been logged */
	uint64_t backoff, opened_at;

	struct address_lookup *lookup;
	struct addresses addresses;
	unsigned route;
	bool retried_rdma;
	unsigned secret; /* which of this node's is being tried */
	uint64_t secret_ids[RPC_LANES];

	struct link_session *session; /* the link's own once it is open */
	uint8_t token[SESSION_TOKEN_BYTES];
	enum rpc_lane lane;		   /* the one being opened */
	struct stream *streams[RPC_LANES]; /* each belongs to its channel, once it has one */
	struct handshake handshake;
	struct bulk_connector *bulk; /* once a caller has wanted a bulk lane */
};

struct connector {
	struct connector_options options;
	struct worker worker;
	int epoll;
	uint64_t due;
	pthread_mutex_t lock; /* held by the thread unless it sleeps; links' locks nest inside */
	uint64_t random;
	unsigned bulk_allowance;
	struct link_fsm *fsms; /* by peer id */
};

/* Whoever started this node's lender logs its start and end, so that link is not logged. */
static bool is_local(const struct link_fsm *fsm)
{
	return fsm->addresses.at[0].any.sa_family == AF_UNIX;
}

static unsigned rdma_routes(const struct connector *connector, const struct link_fsm *fsm)
{
	return connector->options.rdma && !is_local(fsm) ? fsm->addresses.count : 0;
}

static unsigned routes(const struct connector *connector, const struct link_fsm *fsm)
{
	return rdma_routes(connector, fsm) +
	       (connector->options.tcp || is_local(fsm) ? fsm->addresses.count : 0);
}

static const struct transport *route_transport(const struct connector *connector,
					       const struct link_fsm *fsm)
{
	if (is_local(fsm))
		return &local_transport;
	return fsm->route < rdma_routes(connector, fsm) ? &rdma_transport : &tcp_transport;
}

static const union address *route_address(const struct link_fsm *fsm)
{
	return &fsm->addresses.at[fsm->route % fsm->addresses.count];
}

static const union address *source_for(const struct connector *connector, const union address *to)
{
	const struct addresses *sources = connector->options.sources;
	for (unsigned i = 0; i < sources->count; i++)
		if (sources->at[i].any.sa_family == to->any.sa_family &&
		    !address_is_wildcard(&sources->at[i]))
			return &sources->at[i];
	return NULL;
}

static void disconnect(struct connector *connector, struct link_fsm *fsm)
{
	bulk_connector_destroy(fsm->bulk);
	fsm->bulk = NULL;
	for (unsigned lane = 0; lane < RPC_LANES; lane++) {
		struct stream *stream = fsm->streams[lane];
		if (stream && fsm->session->lanes[lane])
			stream->transport->watch(stream, connector->epoll, WANT_NOTHING, NULL);
		else if (stream)
			stream_discard(stream, connector->epoll);
		fsm->streams[lane] = NULL;
	}
	if (fsm->phase != OPEN)
		session_release(fsm->session);
	fsm->session = NULL;
	handshake_wipe(&fsm->handshake);
}

static void end_round(struct connector *connector, struct link_fsm *fsm, enum link_state state,
		      const char *cause)
{
	/* Not for a visit, or each survey of a large cluster would log a line for each node. */
	bool wanted = fsm->link->wanted && !is_local(fsm);
	if (wanted && (!fsm->reported || link_state(fsm->link) != state))
		log_warning("peer %s is %s: %s", fsm->link->peer.name,
			    state == LINK_REFUSED ? "refused" : "down", cause);
	fsm->reported = wanted;
	link_set_down(connector->options.links, fsm->link, state, cause);

	/* Scattered, so that a cluster does not fall on a restarted node all at once. */
	fsm->backoff = clamp_u64(2 * fsm->backoff, BACKOFF_MIN, BACKOFF_MAX);
	fsm->due =
		clock_now() + fsm->backoff - random_next(&connector->random) % (fsm->backoff / 4);
	fsm->phase = BACKING_OFF;
}

static const char *reason(const struct link_fsm *fsm, int err)
{
	switch (err) {
	case -ECONNREFUSED:
		return "nothing listens there; start lendfs on it, or check its transport";
	case -ETIMEDOUT:
		return fsm->phase == CONNECTING ? "no answer; check the host and its firewall"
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

static void explain(const struct connector *connector, const struct link_fsm *fsm, int err,
		    char cause[CAUSE_BYTES])
{
	char address[ADDRESS_TEXT_BYTES];
	int used = snprintf(cause, CAUSE_BYTES,
			    "%s over %s: ", address_text(route_address(fsm), address),
			    route_transport(connector, fsm)->name);
	size_t left = CAUSE_BYTES - (size_t)used;
	if (handshake_refused(err))
		handshake_explain(&fsm->handshake, err, cause + used, left);
	else
		snprintf(cause + used, left, "%s", reason(fsm, err));
}

static int connect_lane(struct connector *connector, struct link_fsm *fsm, enum rpc_lane lane)
{
	const union address *to = route_address(fsm);
	const struct connect_request request = { to, source_for(connector, to), lane, fsm->token };
	fsm->lane = lane;
	fsm->due = clock_now() + CONNECT_TIMEOUT;
	fsm->phase = CONNECTING;
	int err = fsm->session->transport->connect(&request, &fsm->streams[lane]);
	if (err)
		return err;
	return fsm->session->transport->watch(fsm->streams[lane], connector->epoll, WANT_SEND, fsm);
}

static int try_route(struct connector *connector, struct link_fsm *fsm)
{
	fsm->phase = CONNECTING;
	if (!random_fill(fsm->token, sizeof(fsm->token)))
		return -EIO;
	fsm->session = session_create(connector->options.links, route_transport(connector, fsm));
	return fsm->session ? connect_lane(connector, fsm, RPC_LANE_READS) : -ENOMEM;
}

/* The route has failed: goes on to the next, if that could help. */
static void fail_route(struct connector *connector, struct link_fsm *fsm, int err)
{
	while (err) {
		char cause[CAUSE_BYTES];
		explain(connector, fsm, err, cause);
		bool another_secret =
			err == -EKEYREJECTED && fsm->secret + 1 < fsm->handshake.secrets.count;
		disconnect(connector, fsm);
		if (another_secret) {
			fsm->secret++;
		} else if (fsm->phase == OPEN || handshake_refused(err) ||
			   ++fsm->route == routes(connector, fsm)) {
			end_round(connector, fsm, handshake_refused(err) ? LINK_REFUSED : LINK_DOWN,
				  cause);
			return;
		}
		err = try_route(connector, fsm);
	}
}

static void try_routes(struct connector *connector, struct link_fsm *fsm)
{
	fsm->route = 0;
	fail_route(connector, fsm, try_route(connector, fsm));
}

static void end_lookup(struct connector *connector, struct link_fsm *fsm)
{
	if (!fsm->lookup)
		return;
	poller_set(connector->epoll, fsm->lookup->task.fd, &(uint32_t){ EPOLLIN }, 0, NULL);
	async_task_release(&fsm->lookup->task);
	fsm->lookup = NULL;
}

static void begin_round(struct connector *connector, struct link_fsm *fsm)
{
	fsm->retried_rdma = false;
	fsm->secret = 0;
	const struct net_address address = { fsm->link->peer.host, fsm->link->peer.port };
	if (address_parse(&address, &fsm->addresses)) {
		try_routes(connector, fsm);
		return;
	}
	fsm->lookup = address_lookup_start(&address);
	fsm->phase = RESOLVING;
	fsm->due = NEVER;
	if (!fsm->lookup ||
	    poller_set(connector->epoll, fsm->lookup->task.fd, &(uint32_t){ 0 }, EPOLLIN, fsm)) {
		end_lookup(connector, fsm);
		end_round(connector, fsm, LINK_DOWN,
			  "out of memory, threads or open files to look its name up");
	}
}

static void maintain_resolving(struct connector *connector, struct link_fsm *fsm)
{
	if (!fsm->lookup->task.done)
		return;
	const char *failure = fsm->lookup->failure;
	if (!failure)
		fsm->addresses = fsm->lookup->found;
	end_lookup(connector, fsm);
	/* While the resolver is away, the addresses that it last gave will do. */
	if (fsm->addresses.count) {
		try_routes(connector, fsm);
		return;
	}
	char cause[CAUSE_BYTES];
	snprintf(cause, sizeof(cause), "cannot resolve %.100s: %s; check its entry in [peers]",
		 fsm->link->peer.host, failure);
	end_round(connector, fsm, LINK_DOWN, cause);
}

static void open_session(struct connector *connector, struct link_fsm *fsm)
{
	const struct transport *transport = fsm->session->transport;
	fsm->phase = OPEN;
	fsm->opened_at = clock_now();
	fsm->due = transport->keep_alive ? fsm->opened_at + KEEPALIVE_INTERVAL : NEVER;
	fsm->reported = true;
	if (fsm->link->wanted && !is_local(fsm))
		log_info("peer %s is up, over %s", fsm->link->peer.name, transport->name);
	link_set_up(connector->options.links, fsm->link, fsm->session);
}

/* A peer that started or thawed between our two attempts would otherwise stay on TCP for good. */
static bool should_retry_rdma(const struct connector *connector, const struct link_fsm *fsm)
{
	return connector->options.rdma && fsm->session->transport == &tcp_transport &&
	       (fsm->handshake.features & FEATURE_SERVES_RDMA) && !fsm->retried_rdma;
}

static int continue_handshake(struct connector *connector, struct link_fsm *fsm)
{
	struct stream *stream = fsm->streams[fsm->lane];
	int err = handshake_step(&fsm->handshake, stream);
	if (err)
		return err;
	if (should_retry_rdma(connector, fsm)) {
		disconnect(connector, fsm);
		fsm->retried_rdma = true;
		fsm->route = 0;
		return try_route(connector, fsm);
	}

	fsm->secret_ids[fsm->lane] = handshake_secret_id(&fsm->handshake);
	fsm->session->lanes[fsm->lane] =
		channel_create(stream, &fsm->handshake.keys, &connector->options.links->shared);
	handshake_wipe(&fsm->handshake);
	if (!fsm->session->lanes[fsm->lane])
		return -ENOMEM;
	err = stream->transport->watch(stream, connector->epoll, WANT_HANGUP, fsm);
	if (err)
		return err;
	if (fsm->lane == RPC_LANE_READS)
		return connect_lane(connector, fsm, RPC_LANE_BACKGROUND);
	open_session(connector, fsm);
	return 0;
}

/* Not by its name, which may change while a lender keeps our pages. */
static void label_server(const struct link_fsm *fsm, char label[SERVER_LABEL_BYTES])
{
	snprintf(label, SERVER_LABEL_BYTES, "%llu", (unsigned long long)fsm->link->incarnation);
}

static int await_connection(struct connector *connector, struct link_fsm *fsm)
{
	struct stream *stream = fsm->streams[fsm->lane];
	int err = stream->transport->check(stream);
	if (err)
		return err == -EINPROGRESS ? -EAGAIN : err;
	fsm->phase = HANDSHAKING;
	fsm->due = clock_now() + HANDSHAKE_TIMEOUT;
	err = stream->transport->watch(stream, connector->epoll, WANT_RECEIVE, fsm);
	char server[SERVER_LABEL_BYTES];
	label_server(fsm, server);
	if (!err)
		err = handshake_start_client(&fsm->handshake, connector->options.identity, server,
					     fsm->lane, stream);
	fsm->handshake.secret = fsm->secret;
	return err ? err : continue_handshake(connector, fsm);
}

/* Why one of the lanes that are already proved has ended, or 0. */
static int proved_lanes_failure(struct link_fsm *fsm, bool ask_transport)
{
	for (unsigned lane = 0; lane < RPC_LANES && fsm->session->lanes[lane]; lane++) {
		int err = channel_failure(fsm->session->lanes[lane]);
		if (err)
			return err;
	}
	for (unsigned lane = 0; ask_transport && lane < RPC_LANES && fsm->session->lanes[lane];
	     lane++) {
		int err = fsm->session->transport->check(fsm->streams[lane]);
		if (err)
			return err;
	}
	return 0;
}

static void maintain_opening(struct connector *connector, struct link_fsm *fsm, uint64_t now)
{
	int err = proved_lanes_failure(fsm, true);
	if (!err)
		err = fsm->phase == CONNECTING ? await_connection(connector, fsm)
					       : continue_handshake(connector, fsm);
	if (err == -EAGAIN)
		err = now >= fsm->due ? -ETIMEDOUT : 0;
	fail_route(connector, fsm, err);
}

static void maintain_open(struct connector *connector, struct link_fsm *fsm, bool has_event,
			  uint64_t now)
{
	int err = proved_lanes_failure(fsm, has_event);
	if (err) {
		/* One that fails as soon as it opens keeps backing off. */
		if (now - fsm->opened_at > BACKOFF_MAX / 4)
			fsm->backoff = 0;
		fail_route(connector, fsm, err);
	} else if (now >= fsm->due) {
		for (unsigned lane = 0; lane < RPC_LANES; lane++)
			fsm->session->transport->keep_alive(fsm->streams[lane]);
		/* On a common beat, so that all links share one wake-up. */
		fsm->due = (now / KEEPALIVE_INTERVAL + 1) * KEEPALIVE_INTERVAL;
	}
}

/* Returns when they are next due. */
static uint64_t maintain_bulk_lanes(struct connector *connector, struct link_fsm *fsm,
				    bool has_event, uint64_t now)
{
	if (!fsm->bulk && fsm->session->bulk.wanted) {
		const union address *to = route_address(fsm), *from = source_for(connector, to);
		struct bulk_route route = {
			.transport = fsm->session->transport,
			.to = *to,
			.identity = connector->options.identity,
			.secret = fsm->secret,
			.epoll = connector->epoll,
			.tag = fsm,
			.allowance = &connector->bulk_allowance,
		};
		if (from)
			route.from = *from;
		label_server(fsm, route.server);
		fsm->bulk = bulk_connector_create(&fsm->session->bulk, &route);
	}
	return fsm->bulk ? bulk_connector_step(fsm->bulk, has_event, now) : NEVER;
}

static void reset(struct connector *connector, struct link_fsm *fsm, enum link_state state,
		  const char *cause)
{
	struct peer_link *link = &connector->options.links->at[fsm - connector->fsms];
	end_lookup(connector, fsm);
	disconnect(connector, fsm);
	link_set_down(connector->options.links, link, state, cause);
	*fsm = (struct link_fsm){ 0 };
}

/* Returns when the link is next due, events aside. */
static uint64_t maintain(struct connector *connector, struct link_fsm *fsm, struct peer_link *link)
{
	if (!link->peer.name[0])
		return NEVER;
	if (!link->wanted && !link->visited) {
		if (fsm->link || link_state(link) != LINK_IDLE)
			reset(connector, fsm, LINK_IDLE, "not needed yet");
		return NEVER;
	}
	fsm->link = link;
	uint64_t now = clock_now();
	bool has_event = fsm->signalled || now >= fsm->due;
	fsm->signalled = false;
	if (fsm->phase == OPEN)
		maintain_open(connector, fsm, has_event, now);
	else if (fsm->phase == RESOLVING)
		maintain_resolving(connector, fsm);
	else if (fsm->phase != BACKING_OFF && has_event)
		maintain_opening(connector, fsm, now);

	if (fsm->phase == OPEN) {
		fsm->link->prompted = false;
		return min_u64(fsm->due, maintain_bulk_lanes(connector, fsm, has_event, now));
	}
	if (fsm->phase == BACKING_OFF &&
	    (atomic_exchange(&fsm->link->prompted, false) || now >= fsm->due))
		begin_round(connector, fsm);
	return fsm->due;
}

static uint64_t step(void *self)
{
	struct connector *connector = self;
	struct links *links = connector->options.links;
	void *tags[POLLER_EVENTS_MAX];
	unsigned count = poller_wait(connector->epoll, links->shared.wake_fd, connector->due, tags);
	pthread_mutex_lock(&connector->lock);
	for (unsigned i = 0; i < count; i++)
		if (tags[i])
			((struct link_fsm *)tags[i])->signalled = true;
	connector->due = NEVER;
	for (unsigned i = 0; i < links->count; i++)
		connector->due = min_u64(connector->due,
					 maintain(connector, &connector->fsms[i], &links->at[i]));
	pthread_mutex_unlock(&connector->lock);
	return 0;
}

void connector_pause(struct connector *connector)
{
	if (connector)
		pthread_mutex_lock(&connector->lock);
}

void connector_resume(struct connector *connector)
{
	if (!connector)
		return;
	pthread_mutex_unlock(&connector->lock);
	eventfd_write(connector->options.links->shared.wake_fd, 1);
}

void connector_forget(struct connector *connector, unsigned peer_id)
{
	reset(connector, &connector->fsms[peer_id], LINK_DOWN, "not connected yet");
}

void connector_expel(struct connector *connector)
{
	connector_pause(connector);
	for (unsigned i = 0; connector && i < connector->options.links->count; i++) {
		struct link_fsm *fsm = &connector->fsms[i];
		for (unsigned lane = 0; fsm->session && lane < RPC_LANES; lane++)
			if (fsm->session->lanes[lane] &&
			    !identity_accepts(connector->options.identity, fsm->secret_ids[lane]))
				channel_fail(fsm->session->lanes[lane], -EKEYREVOKED);
		bulk_connector_expel(fsm->bulk);
	}
	connector_resume(connector);
}

void connector_stop(struct connector *connector)
{
	if (!connector)
		return;
	worker_stop(&connector->worker);
	for (unsigned i = 0; i < connector->options.links->count; i++)
		reset(connector, &connector->fsms[i], LINK_DOWN, "this node has stopped");
	close_if_open(connector->epoll);
	reserve_free(connector->fsms, RPC_PEER_IDS_MAX, sizeof(struct link_fsm));
	pthread_mutex_destroy(&connector->lock);
	free(connector);
}

int connector_start(const struct connector_options *options, struct connector **out)
{
	struct links *links = options->links;
	struct connector *connector = calloc(1, sizeof(*connector));
	if (connector)
		connector->fsms = reserve_array(RPC_PEER_IDS_MAX, sizeof(struct link_fsm));
	if (!connector || !connector->fsms) {
		free(connector);
		return -ENOMEM;
	}
	pthread_mutex_init(&connector->lock, NULL);
	connector->options = *options;
	connector->random = clock_now();
	connector->bulk_allowance = bulk_allowance();
	for (unsigned i = 0; i < links->count; i++)
		if (links->at[i].peer.name[0] && !links->at[i].wanted)
			link_set_down(links, &links->at[i], LINK_IDLE, "not needed yet");
	connector->epoll = poller_open(links->shared.wake_fd);
	const struct worker_loop loop = { "net-connect", step, connector,
					  .wake_fd = links->shared.wake_fd };
	int err = connector->epoll < 0 ? connector->epoll
				       : worker_start(&connector->worker, loop, NULL);
	if (err)
		connector_stop(connector);
	else
		*out = connector;
	return err;
}

#include "net/server/server.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/list.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/spin.h"
#include "base/worker.h"
#include "net/server/responder.h"

enum { LOOPS_MAX = 64, BULK_DESCRIPTORS_PER_PROCESSOR = 16, DESCRIPTORS_MAX = 16384 };

/* How long an RDMA stream goes on being polled, in memory, after its last request. */
#define LINGER (200 * MICROSECOND)

struct server_connection {
	struct list member; /* of its loop's arrivals, then of its connections */
	struct list active; /* linked while it gets turns without epoll's saying so */
	bool signalled;
	uint64_t worked_at, secret_id;
	struct responder responder;
};

struct server_loop {
	struct server *server;
	struct worker worker;
	enum rpc_lane lane;
	int epoll, wake;
	atomic_uint load; /* connections */
	atomic_bool expelling;

	pthread_mutex_t lock; /* for the next two; the thread reads `connections` without it */
	struct list arrivals, connections;

	/* The thread's own. */
	struct list active;
	struct buffer_cache buffers;
	struct spin spin;
	uint64_t keepalive_due;
	bool busy;	/* its last step did some work */
	bool streaming; /* its last turn's; polling would only take a processor from the readers */
};

struct server {
	struct rpc_service service;
	const struct net_identity *identity;
	atomic_uint descriptors, bulk_descriptors;
	unsigned descriptors_max, bulk_descriptors_max;
	atomic_uint counts[LANE_KINDS]; /* of the loops that have started */
	unsigned counts_max[LANE_KINDS];
	struct server_loop loops[LANE_KINDS][LOOPS_MAX];
};

static struct stream *stream_of(const struct server_connection *connection)
{
	return connection->responder.peer.stream;
}

static void announce(struct server_loop *loop, struct server_connection *connection, bool connected)
{
	const struct rpc_service *service = &loop->server->service;
	if (service->presence)
		service->presence(service->self, &connection->responder.peer.client, connected);
}

static void drop(struct server_loop *loop, struct server_connection *connection)
{
	struct stream *stream = stream_of(connection);
	announce(loop, connection, false);
	loop->server->descriptors -= stream->transport->descriptors;
	if (loop->lane == RPC_LANE_BULK)
		loop->server->bulk_descriptors -= stream->transport->descriptors;
	loop->load--;
	pthread_mutex_lock(&loop->lock);
	list_remove(&connection->member);
	pthread_mutex_unlock(&loop->lock);
	list_remove(&connection->active);
	stream_discard(stream, loop->epoll);
	responder_destroy(&connection->responder);
	free(connection);
}

static void activate(struct server_loop *loop, struct server_connection *connection)
{
	connection->signalled = true;
	if (list_empty(&connection->active))
		list_append(&loop->active, &connection->active);
}

static void take_arrivals(struct server_loop *loop)
{
	for (;;) {
		pthread_mutex_lock(&loop->lock);
		struct list *first = loop->arrivals.next;
		list_remove(first);
		if (first != &loop->arrivals)
			list_append(&loop->connections, first);
		pthread_mutex_unlock(&loop->lock);
		if (first == &loop->arrivals)
			return;
		struct server_connection *connection =
			container_of(first, struct server_connection, member);
		announce(loop, connection, true);
		activate(loop, connection);
		if (stream_of(connection)->transport->keep_alive && loop->keepalive_due == NEVER)
			loop->keepalive_due = clock_now() + KEEPALIVE_INTERVAL;
		/* Its handshake may have begun before the last expulsion. */
		if (!identity_accepts(loop->server->identity, connection->secret_id))
			drop(loop, connection);
	}
}

static void keep_alive(struct server_loop *loop, uint64_t now)
{
	loop->keepalive_due = NEVER;
	list_for_each (at, &loop->connections) {
		struct server_connection *connection =
			container_of(at, struct server_connection, member);
		struct stream *stream = stream_of(connection);
		if (stream->transport->keep_alive) {
			stream->transport->keep_alive(stream);
			activate(loop, connection);
			loop->keepalive_due = now + KEEPALIVE_INTERVAL;
		}
	}
}

static void expel(struct server_loop *loop)
{
	loop->expelling = false;
	take_arrivals(loop);
	list_for_each (at, &loop->connections) {
		struct server_connection *connection =
			container_of(at, struct server_connection, member);
		if (!identity_accepts(loop->server->identity, connection->secret_id))
			drop(loop, connection);
	}
}

/* Whether to go on giving the connection turns, rather than leave it to epoll. */
static bool stays_active(struct server_connection *connection, int turn, bool polling, uint64_t now)
{
	struct stream *stream = stream_of(connection);
	if (turn == TURN_MORE || !stream->transport->arm)
		return turn == TURN_MORE;
	if (turn == TURN_WORKED) {
		connection->worked_at = now;
		return true;
	}
	if (polling && !connection->signalled && now - connection->worked_at < LINGER)
		return true;
	return !stream->transport->arm(stream, responder_wants(&connection->responder));
}

/* True if any work was done. */
static bool give_turn(struct server_loop *loop, struct server_connection *connection, bool polling,
		      uint64_t now)
{
	struct responder *responder = &connection->responder;
	struct stream *stream = stream_of(connection);
	int turn = responder_turn(responder, &loop->server->service, &loop->buffers);
	if (turn == -EBADMSG)
		log_warning("hung up on %s: a message from it was damaged, replayed or forged",
			    responder->name);
	if (turn < 0 ||
	    stream->transport->watch(stream, loop->epoll, responder_wants(responder), connection)) {
		drop(loop, connection);
		return false;
	}
	if (!stays_active(connection, turn, polling, now))
		list_remove(&connection->active);
	connection->signalled = false;
	if (turn != TURN_IDLE)
		loop->streaming = responder->streaming;
	return turn != TURN_IDLE;
}

/* One look at every connection that may have work. It sleeps first, unless it is polling. */
static bool run_once(struct server_loop *loop, bool polling)
{
	void *tags[POLLER_EVENTS_MAX];
	uint64_t deadline = polling || !list_empty(&loop->active) ? 0 : loop->keepalive_due;
	unsigned count = poller_wait(loop->epoll, loop->wake, deadline, tags);
	for (unsigned i = 0; i < count; i++) {
		if (tags[i])
			activate(loop, tags[i]);
		else
			take_arrivals(loop);
	}
	if (loop->expelling)
		expel(loop);
	uint64_t now = clock_now();
	if (now >= loop->keepalive_due)
		keep_alive(loop, now);

	bool worked = false;
	list_for_each (at, &loop->active)
		worked |= give_turn(loop, container_of(at, struct server_connection, active),
				    polling, now);
	return worked;
}

static bool poll_for_work(struct server_loop *loop)
{
	uint64_t until = spin_begin(&loop->spin, clock_now());
	bool worked = false;
	while (!worked && spin_again(until))
		worked = run_once(loop, true);
	spin_end(&loop->spin, until, worked);
	return worked;
}

static uint64_t step(void *self)
{
	struct server_loop *loop = self;
	/* One thread for bulk lanes polls too, since a small file's get is not asked for ahead. */
	bool may_poll = loop->lane == RPC_LANE_READS || loop == loop->server->loops[RPC_LANE_BULK];
	bool polling = loop->busy && may_poll && !loop->streaming;
	loop->busy = polling ? poll_for_work(loop) : run_once(loop, false);
	return 0;
}

static int start_loop(struct server *server, struct server_loop *loop, enum rpc_lane lane)
{
	static const char *const names[LANE_KINDS] = { "net-reads", "net-background", "net-bulk" };
	*loop = (struct server_loop){ .server = server, .lane = lane, .keepalive_due = NEVER };
	pthread_mutex_init(&loop->lock, NULL);
	list_init(&loop->arrivals);
	list_init(&loop->connections);
	list_init(&loop->active);
	loop->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	loop->epoll = loop->wake < 0 ? -errno : poller_open(loop->wake);
	const struct worker_loop work = { names[lane], step, loop, .wake_fd = loop->wake };
	return loop->epoll < 0 ? loop->epoll : worker_start(&loop->worker, work, NULL);
}

static void stop_loop(struct server_loop *loop)
{
	worker_stop(&loop->worker);
	take_arrivals(loop);
	list_for_each (at, &loop->connections)
		drop(loop, container_of(at, struct server_connection, member));
	buffer_cache_destroy(&loop->buffers);
	close_if_open(loop->epoll);
	close_if_open(loop->wake);
	pthread_mutex_destroy(&loop->lock);
}

static int add_loop(struct server *server, enum rpc_lane lane)
{
	struct server_loop *loop = &server->loops[lane][server->counts[lane]];
	int err = start_loop(server, loop, lane);
	if (err)
		stop_loop(loop);
	else
		server->counts[lane]++;
	return err;
}

/* The rest are for files, and for this node's own links. */
static unsigned descriptor_share(void)
{
	struct rlimit limit = { .rlim_cur = 1024 };
	getrlimit(RLIMIT_NOFILE, &limit);
	return (unsigned)min_u64(limit.rlim_cur / 3, DESCRIPTORS_MAX);
}

int server_start(const struct rpc_service *service, const struct net_identity *identity,
		 struct server **out)
{
	struct server *server = calloc(1, sizeof(*server));
	if (!server)
		return -ENOMEM;
	server->service = *service;
	server->identity = identity;
	server->descriptors_max = descriptor_share();
	unsigned processors = thread_processors();
	server->bulk_descriptors_max = BULK_DESCRIPTORS_PER_PROCESSOR * processors;
	/* The first kind polls, so it must leave most processors to the node's owner. */
	server->counts_max[RPC_LANE_READS] = (unsigned)clamp_u64(processors / 4, 1, LOOPS_MAX);
	server->counts_max[RPC_LANE_BACKGROUND] = (unsigned)clamp_u64(processors / 4, 1, LOOPS_MAX);
	server->counts_max[RPC_LANE_BULK] = (unsigned)clamp_u64(processors, 2, LOOPS_MAX);
	int err = add_loop(server, RPC_LANE_READS) ?: add_loop(server, RPC_LANE_BACKGROUND);
	if (err)
		server_stop(server);
	else
		*out = server;
	return err;
}

void server_stop(struct server *server)
{
	if (!server)
		return;
	for (unsigned lane = 0; lane < LANE_KINDS; lane++)
		for (unsigned i = 0; i < server->counts[lane]; i++)
			stop_loop(&server->loops[lane][i]);
	free(server);
}

void server_expel(struct server *server)
{
	for (unsigned lane = 0; lane < LANE_KINDS; lane++) {
		for (unsigned i = 0; i < server->counts[lane]; i++) {
			server->loops[lane][i].expelling = true;
			eventfd_write(server->loops[lane][i].wake, 1);
		}
	}
}

bool server_has_room(const struct server *server, const struct stream *stream, enum rpc_lane lane)
{
	unsigned descriptors = server->descriptors + stream->transport->descriptors;
	if (lane != RPC_LANE_BULK)
		return descriptors <= server->descriptors_max;
	/* A client can do without these, so they must not keep another from connecting. */
	return descriptors <= server->descriptors_max / 2 &&
	       server->bulk_descriptors < server->bulk_descriptors_max;
}

static unsigned count_from(const struct list *connections, const uint8_t *client_id)
{
	unsigned count = 0;
	for (const struct list *at = connections->next; at != connections; at = at->next)
		count += !memcmp(container_of(at, struct server_connection, member)
					 ->responder.peer.client.id,
				 client_id, RPC_CLIENT_ID_BYTES);
	return count;
}

/* One client's lanes are busy at the same times, so keeping those apart comes first. */
static uint64_t crowding(struct server_loop *loop, const uint8_t *client_id)
{
	if (loop->lane != RPC_LANE_BULK)
		return loop->load;
	pthread_mutex_lock(&loop->lock);
	uint64_t own =
		count_from(&loop->arrivals, client_id) + count_from(&loop->connections, client_id);
	pthread_mutex_unlock(&loop->lock);
	return own << 32 | loop->load;
}

/* Starts another rather than share one. NULL if there is none, and none can start. */
static struct server_loop *choose_loop(struct server *server, const struct handshake *handshake)
{
	enum rpc_lane lane = handshake->lane;
	struct server_loop *loops = server->loops[lane], *best = NULL;
	unsigned count = server->counts[lane];
	uint64_t least = UINT64_MAX;
	for (unsigned i = 0; i < count; i++) {
		uint64_t crowd = crowding(&loops[i], handshake->client_id);
		if (crowd < least) {
			least = crowd;
			best = &loops[i];
		}
	}
	return least && count < server->counts_max[lane] && !add_loop(server, lane) ? &loops[count]
										    : best;
}

void server_adopt(struct server *server, struct stream *stream, const struct handshake *handshake)
{
	struct server_loop *loop = choose_loop(server, handshake);
	struct server_connection *connection = loop ? calloc(1, sizeof(*connection)) : NULL;
	if (!connection || responder_init(&connection->responder, stream, handshake)) {
		free(connection);
		stream->transport->close(stream);
		return;
	}
	list_init(&connection->active);
	connection->secret_id = handshake_secret_id(handshake);
	loop->load++;
	if (loop->lane == RPC_LANE_BULK)
		server->bulk_descriptors += stream->transport->descriptors;
	server->descriptors += stream->transport->descriptors;
	pthread_mutex_lock(&loop->lock);
	list_append(&loop->arrivals, &connection->member);
	pthread_mutex_unlock(&loop->lock);
	eventfd_write(loop->wake, 1);
}

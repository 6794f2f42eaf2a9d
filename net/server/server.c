#include "net/server/server.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "base/list.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/spin.h"
#include "net/server/responder.h"

enum { WORKERS_MAX = 8, DESCRIPTORS_MAX = 16384 };

/* How long a stream that can be polled in memory is, after its last request. */
#define LINGER (200 * MICROSECOND)

struct connection {
	struct list member; /* of its worker's arrivals, then of its connections */
	struct list active; /* linked while it gets turns without epoll's saying so */
	bool signalled;
	uint64_t worked_at, secret_mark;
	struct responder responder;
};

struct worker {
	struct server *server;
	pthread_t thread;
	bool running, polls;
	int epoll, wake;
	atomic_uint load; /* connections */
	atomic_bool expelling;

	pthread_mutex_t lock;
	struct list arrivals;

	/* The thread's own. */
	struct list connections, active;
	struct spares spares;
	struct spin spin;
	uint64_t keepalive_due;
	bool streaming; /* its last turn's; polling would only take a processor from the readers */
};

struct server {
	struct rpc_service service;
	const struct identity *identity;
	atomic_bool stopping;
	atomic_uint descriptors;
	unsigned descriptors_max;
	unsigned counts[RPC_LANES];
	struct worker workers[RPC_LANES][WORKERS_MAX];
};

static struct stream *stream_of(const struct connection *connection)
{
	return connection->responder.caller.stream;
}

static void announce(struct worker *worker, struct connection *connection, bool connected)
{
	const struct rpc_service *service = &worker->server->service;
	if (service->presence)
		service->presence(service->self, &connection->responder.caller.client, connected);
}

static void drop(struct worker *worker, struct connection *connection)
{
	struct stream *stream = stream_of(connection);
	announce(worker, connection, false);
	worker->server->descriptors -= stream->transport->descriptors;
	worker->load--;
	list_remove(&connection->member);
	list_remove(&connection->active);
	stream_discard(stream, worker->epoll);
	responder_destroy(&connection->responder);
	free(connection);
}

static void activate(struct worker *worker, struct connection *connection)
{
	connection->signalled = true;
	if (list_empty(&connection->active))
		list_append(&worker->active, &connection->active);
}

static void take_arrivals(struct worker *worker)
{
	for (;;) {
		pthread_mutex_lock(&worker->lock);
		struct list *first = worker->arrivals.next;
		list_remove(first);
		pthread_mutex_unlock(&worker->lock);
		if (first == &worker->arrivals)
			return;
		struct connection *connection = container_of(first, struct connection, member);
		list_append(&worker->connections, first);
		announce(worker, connection, true);
		activate(worker, connection);
		if (stream_of(connection)->transport->keep_alive && worker->keepalive_due == NEVER)
			worker->keepalive_due = clock_now() + KEEPALIVE_INTERVAL;
		/* Its handshake may have begun before the last expulsion. */
		if (!identity_accepts(worker->server->identity, connection->secret_mark))
			drop(worker, connection);
	}
}

static void keep_alive(struct worker *worker, uint64_t now)
{
	worker->keepalive_due = NEVER;
	list_for_each (at, &worker->connections) {
		struct connection *connection = container_of(at, struct connection, member);
		struct stream *stream = stream_of(connection);
		if (stream->transport->keep_alive) {
			stream->transport->keep_alive(stream);
			activate(worker, connection);
			worker->keepalive_due = now + KEEPALIVE_INTERVAL;
		}
	}
}

static void expel(struct worker *worker)
{
	worker->expelling = false;
	take_arrivals(worker);
	list_for_each (at, &worker->connections) {
		struct connection *connection = container_of(at, struct connection, member);
		if (!identity_accepts(worker->server->identity, connection->secret_mark))
			drop(worker, connection);
	}
}

/* Whether to go on giving the connection turns, rather than leave it to epoll. */
static bool stays_active(struct connection *connection, int turn, bool polling, uint64_t now)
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
static bool give_turn(struct worker *worker, struct connection *connection, bool polling,
		      uint64_t now)
{
	struct responder *responder = &connection->responder;
	struct stream *stream = stream_of(connection);
	int turn = responder_turn(responder, &worker->server->service, &worker->spares);
	if (turn == -EBADMSG)
		log_warning("hung up on %s: a message from it was damaged, replayed or forged",
			    responder->name);
	if (turn < 0 || stream->transport->watch(stream, worker->epoll, responder_wants(responder),
						 connection)) {
		drop(worker, connection);
		return false;
	}
	if (!stays_active(connection, turn, polling, now))
		list_remove(&connection->active);
	connection->signalled = false;
	if (turn != TURN_IDLE)
		worker->streaming = responder->streaming;
	return turn != TURN_IDLE;
}

/* One look at every connection that may have work. It sleeps first, unless it is polling. */
static bool make_round(struct worker *worker, bool polling)
{
	void *tags[POLLER_EVENTS_MAX];
	uint64_t deadline = polling || !list_empty(&worker->active) ? 0 : worker->keepalive_due;
	unsigned count = poller_wait(worker->epoll, worker->wake, deadline, tags);
	for (unsigned i = 0; i < count; i++) {
		if (tags[i])
			activate(worker, tags[i]);
		else
			take_arrivals(worker);
	}
	if (worker->expelling)
		expel(worker);
	uint64_t now = clock_now();
	if (now >= worker->keepalive_due)
		keep_alive(worker, now);

	bool worked = false;
	list_for_each (at, &worker->active)
		worked |= give_turn(worker, container_of(at, struct connection, active), polling,
				    now);
	return worked;
}

static bool poll_for_work(struct worker *worker)
{
	uint64_t until = spin_begin(&worker->spin, clock_now());
	bool worked = false;
	while (!worked && spin_again(until))
		worked = make_round(worker, true);
	spin_end(&worker->spin, until, worked);
	return worked;
}

static void *run(void *argument)
{
	struct worker *worker = argument;
	bool busy = false;
	while (!worker->server->stopping)
		busy = busy && worker->polls && !worker->streaming ? poll_for_work(worker)
								   : make_round(worker, false);
	take_arrivals(worker);
	list_for_each (at, &worker->connections)
		drop(worker, container_of(at, struct connection, member));
	spares_destroy(&worker->spares);
	return NULL;
}

static int start_worker(struct server *server, struct worker *worker, enum rpc_lane lane)
{
	worker->server = server;
	worker->polls = lane == RPC_LANE_READS;
	worker->keepalive_due = NEVER;
	worker->epoll = -1;
	pthread_mutex_init(&worker->lock, NULL);
	list_init(&worker->arrivals);
	list_init(&worker->connections);
	list_init(&worker->active);
	worker->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (worker->wake < 0)
		return -errno;
	worker->epoll = poller_open(worker->wake);
	if (worker->epoll < 0)
		return worker->epoll;
	int err = thread_start(&worker->thread, worker->polls ? "net-reads" : "net-background", run,
			       worker);
	worker->running = !err;
	return err;
}

static void stop_worker(struct worker *worker)
{
	if (worker->running) {
		eventfd_write(worker->wake, 1);
		pthread_join(worker->thread, NULL);
	}
	close_if_open(worker->epoll);
	close_if_open(worker->wake);
	pthread_mutex_destroy(&worker->lock);
}

/* The rest are for files, and for this node's own links. */
static unsigned descriptor_share(void)
{
	struct rlimit limit = { .rlim_cur = 1024 };
	getrlimit(RLIMIT_NOFILE, &limit);
	return (unsigned)min_u64(limit.rlim_cur / 3, DESCRIPTORS_MAX);
}

int server_start(const struct rpc_service *service, const struct identity *identity,
		 struct server **out)
{
	struct server *server = calloc(1, sizeof(*server));
	if (!server)
		return -ENOMEM;
	server->service = *service;
	server->identity = identity;
	server->descriptors_max = descriptor_share();
	const uint64_t wanted[RPC_LANES] = {
		[RPC_LANE_READS] = clamp_u64(thread_processors() / 4, 1, WORKERS_MAX),
		[RPC_LANE_BACKGROUND] = clamp_u64(thread_processors() / 8, 1, WORKERS_MAX / 2),
	};
	int err = 0;
	for (enum rpc_lane lane = 0; lane < RPC_LANES; lane++)
		while (!err && server->counts[lane] < wanted[lane])
			err = start_worker(server, &server->workers[lane][server->counts[lane]++],
					   lane);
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
	server->stopping = true;
	for (unsigned lane = 0; lane < RPC_LANES; lane++)
		for (unsigned i = 0; i < server->counts[lane]; i++)
			stop_worker(&server->workers[lane][i]);
	free(server);
}

void server_expel(struct server *server)
{
	for (unsigned lane = 0; lane < RPC_LANES; lane++) {
		for (unsigned i = 0; i < server->counts[lane]; i++) {
			server->workers[lane][i].expelling = true;
			eventfd_write(server->workers[lane][i].wake, 1);
		}
	}
}

bool server_has_room(const struct server *server, const struct stream *stream)
{
	return server->descriptors + stream->transport->descriptors <= server->descriptors_max;
}

static struct worker *least_loaded(struct server *server, enum rpc_lane lane)
{
	struct worker *best = &server->workers[lane][0];
	for (unsigned i = 1; i < server->counts[lane]; i++)
		if (server->workers[lane][i].load < best->load)
			best = &server->workers[lane][i];
	return best;
}

int server_adopt(struct server *server, struct stream *stream, const struct handshake *handshake)
{
	struct connection *connection = calloc(1, sizeof(*connection));
	if (!connection || responder_init(&connection->responder, stream, handshake)) {
		if (connection)
			responder_destroy(&connection->responder);
		free(connection);
		stream->transport->close(stream);
		return -ENOMEM;
	}
	list_init(&connection->active);
	connection->secret_mark = handshake_secret_mark(handshake);
	struct worker *worker = least_loaded(server, handshake->lane);
	worker->load++;
	server->descriptors += stream->transport->descriptors;
	pthread_mutex_lock(&worker->lock);
	list_append(&worker->arrivals, &connection->member);
	pthread_mutex_unlock(&worker->lock);
	eventfd_write(worker->wake, 1);
	return 0;
}

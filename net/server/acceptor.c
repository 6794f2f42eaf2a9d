#include "net/server/acceptor.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/util.h"
#include "base/worker.h"

#define HANDSHAKE_TIMEOUT (5 * SECOND)
#define ACCEPT_PAUSE (100 * MILLISECOND)
#define WARNING_INTERVAL (60 * SECOND)

/* Few enough that a flood cannot push out a peer whose answer is already here. */
enum { ACCEPTS_PER_ROUND = 8 };

struct pending_connection {
	struct stream *stream; /* NULL for a free slot */
	uint64_t deadline;
	bool rejected; /* and yet to hang up */
	struct handshake handshake;
};

struct acceptor {
	struct acceptor_options options;
	struct worker worker;
	int epoll, wake;
	uint32_t listening[LISTENERS_MAX];
	uint64_t accept_again, warn_again;
	struct pending_connection pending[ACCEPTOR_PENDING_MAX];
};

static void warn(struct acceptor *acceptor, const struct pending_connection *pending, int err)
{
	uint64_t now = clock_now();
	if (now < acceptor->warn_again)
		return;
	acceptor->warn_again = now + WARNING_INTERVAL;
	char host[ADDRESS_TEXT_BYTES], cause[128];
	handshake_explain(&pending->handshake, err, cause, sizeof(cause));
	log_warning("refused a connection from %s: %s",
		    address_host(&pending->stream->remote, host), cause);
}

static void free_slot(struct pending_connection *pending)
{
	pending->stream = NULL;
	pending->rejected = false;
	handshake_wipe(&pending->handshake);
}

static void reject(struct acceptor *acceptor, struct pending_connection *pending, int err)
{
	struct stream *stream = pending->stream;
	/* A client can do without a bulk lane, and a busy lender declines many. */
	bool declined = err == -EBUSY && pending->handshake.lane == RPC_LANE_BULK;
	if (!pending->rejected && !declined)
		counter_add(acceptor->options.counters, COUNTER_net_refused, 1);
	if (handshake_refused(err))
		warn(acceptor, pending, err);
	/* Closing now could lose the message that tells it why. */
	pending->rejected = err == -EKEYREJECTED || err == -EPROTONOSUPPORT || err == -EBUSY;
	if (pending->rejected &&
	    !stream->transport->watch(stream, acceptor->epoll, WANT_HANGUP, pending))
		return;
	stream_discard(stream, acceptor->epoll);
	free_slot(pending);
}

static int admit(struct acceptor *acceptor, struct pending_connection *pending)
{
	struct stream *stream = pending->stream;
	const struct transport *transport = stream->transport;
	bool has_room = server_has_room(acceptor->options.server, stream, pending->handshake.lane);
	int err = transport->admit ? transport->admit(stream, pending->handshake.client_id) : 0;
	if (!err)
		err = handshake_conclude(&pending->handshake, stream, has_room);
	if (err || !has_room)
		return err ? err : -EBUSY;

	transport->watch(stream, acceptor->epoll, WANT_NOTHING, NULL);
	char host[ADDRESS_TEXT_BYTES];
	address_host(&stream->remote, host);
	server_adopt(acceptor->options.server, stream, &pending->handshake);
	if (pending->handshake.lane == RPC_LANE_READS)
		acceptor->options.arrivals.call(acceptor->options.arrivals.self,
						pending->handshake.name, host);
	free_slot(pending);
	return 0;
}

static void continue_handshake(struct acceptor *acceptor, struct pending_connection *pending)
{
	if (pending->rejected) {
		if (pending->stream->transport->check(pending->stream))
			reject(acceptor, pending, -ECONNRESET);
		return;
	}
	int err = handshake_step(&pending->handshake, pending->stream) ?: admit(acceptor, pending);
	if (err && err != -EAGAIN)
		reject(acceptor, pending, err);
}

static bool is_under_way(const struct pending_connection *pending)
{
	return pending->handshake.stage == AWAIT_PROOF && !pending->rejected;
}

/* The oldest of those whose handshake is not under way, or else the oldest. NULL if none. */
static struct pending_connection *choose_victim(struct acceptor *acceptor)
{
	struct pending_connection *worst = NULL;
	for (struct pending_connection *pending = acceptor->pending;
	     pending < acceptor->pending + ACCEPTOR_PENDING_MAX; pending++) {
		if (!pending->stream)
			continue;
		if (!worst || is_under_way(pending) < is_under_way(worst) ||
		    (is_under_way(pending) == is_under_way(worst) &&
		     pending->deadline < worst->deadline))
			worst = pending;
	}
	return worst;
}

static struct pending_connection *find_slot(struct acceptor *acceptor)
{
	for (unsigned i = 0; i < ACCEPTOR_PENDING_MAX; i++)
		if (!acceptor->pending[i].stream)
			return &acceptor->pending[i];
	struct pending_connection *pending = choose_victim(acceptor);
	reject(acceptor, pending, -ETIMEDOUT);
	return pending;
}

static void add_pending(struct acceptor *acceptor, struct stream *stream)
{
	struct pending_connection *pending = find_slot(acceptor);
	pending->stream = stream;
	pending->deadline = clock_now() + HANDSHAKE_TIMEOUT;
	handshake_start_server(&pending->handshake, acceptor->options.identity);
	int err = stream->transport->watch(stream, acceptor->epoll, WANT_RECEIVE, pending);
	if (err)
		reject(acceptor, pending, err);
	else
		continue_handshake(acceptor, pending);
}

static bool is_shortage(int err)
{
	return err == -EMFILE || err == -ENFILE || err == -ENOMEM || err == -ENOBUFS;
}

static void accept_some(struct acceptor *acceptor, struct listener *listener)
{
	for (unsigned i = 0; i < ACCEPTS_PER_ROUND; i++) {
		struct stream *stream;
		int err = listener->transport->accept(listener, &stream);
		if (!err) {
			add_pending(acceptor, stream);
		} else if (is_shortage(err)) {
			/* accept() fails so even with nobody waiting: only the first counts. */
			struct pending_connection *pending = i ? NULL : choose_victim(acceptor);
			if (pending && !is_under_way(pending))
				reject(acceptor, pending, err);
			else if (!i)
				acceptor->accept_again = clock_now() + ACCEPT_PAUSE;
			return;
		} else if (err == -EAGAIN) {
			return;
		}
	}
}

/* Rejects the overdue, watches the listeners unless paused, and returns when it is next due. */
static uint64_t check_timeouts(struct acceptor *acceptor)
{
	const struct port *port = acceptor->options.port;
	uint64_t now = clock_now();
	bool paused = now < acceptor->accept_again;
	uint64_t due = paused ? acceptor->accept_again : NEVER;
	for (unsigned i = 0; i < port->count; i++)
		if (poller_set(acceptor->epoll, port->listeners[i]->fd, &acceptor->listening[i],
			       paused ? 0 : EPOLLIN, &acceptor->listening[i]))
			due = now + ACCEPT_PAUSE;
	for (struct pending_connection *pending = acceptor->pending;
	     pending < acceptor->pending + ACCEPTOR_PENDING_MAX; pending++) {
		if (pending->stream && now >= pending->deadline)
			reject(acceptor, pending, -ETIMEDOUT);
		if (pending->stream)
			due = min_u64(due, pending->deadline);
	}
	return due;
}

static void dispatch(struct acceptor *acceptor, void *tag)
{
	const struct port *port = acceptor->options.port;
	for (unsigned i = 0; i < port->count; i++) {
		if (tag == &acceptor->listening[i]) {
			accept_some(acceptor, port->listeners[i]);
			return;
		}
	}
	struct pending_connection *pending = tag;
	if (pending && pending->stream)
		continue_handshake(acceptor, pending);
}

static uint64_t step(void *self)
{
	struct acceptor *acceptor = self;
	void *tags[POLLER_EVENTS_MAX];
	unsigned count =
		poller_wait(acceptor->epoll, acceptor->wake, check_timeouts(acceptor), tags);
	for (unsigned i = 0; i < count; i++)
		dispatch(acceptor, tags[i]);
	return 0;
}

void acceptor_stop(struct acceptor *acceptor)
{
	if (!acceptor)
		return;
	worker_stop(&acceptor->worker);
	for (unsigned i = 0; i < ACCEPTOR_PENDING_MAX; i++)
		if (acceptor->pending[i].stream)
			stream_discard(acceptor->pending[i].stream, acceptor->epoll);
	close_if_open(acceptor->epoll);
	close_if_open(acceptor->wake);
	free(acceptor);
}

int acceptor_start(const struct acceptor_options *options, struct acceptor **out)
{
	struct acceptor *acceptor = calloc(1, sizeof(*acceptor));
	if (!acceptor)
		return -ENOMEM;
	acceptor->options = *options;
	acceptor->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	acceptor->epoll = acceptor->wake < 0 ? -errno : poller_open(acceptor->wake);
	const struct worker_loop loop = { "net-accept", step, acceptor, .wake_fd = acceptor->wake };
	int err =
		acceptor->epoll < 0 ? acceptor->epoll : worker_start(&acceptor->worker, loop, NULL);
	if (err)
		acceptor_stop(acceptor);
	else
		*out = acceptor;
	return err;
}

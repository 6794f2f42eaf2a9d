#include "net/server/acceptor.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "base/util.h"

#define PROOF_TIME (5 * SECOND)
#define ACCEPT_PAUSE (100 * MILLISECOND)
#define COMPLAINT_INTERVAL (60 * SECOND)

/* Few enough that a flood cannot push out a peer whose answer is already here. */
enum { ACCEPTS_PER_ROUND = 8 };

struct guest {
	struct stream *stream; /* NULL for a free place */
	uint64_t deadline;
	bool dismissed; /* and yet to hang up */
	struct handshake handshake;
};

struct greeter {
	struct greeter_options options;
	pthread_t thread;
	atomic_bool stopping;
	int epoll, wake;
	uint32_t listening[LISTENERS_MAX];
	uint64_t accept_again, complain_again;
	struct guest guests[GREETER_PLACES];
};

static void complain(struct greeter *greeter, const struct guest *guest, int err)
{
	uint64_t now = clock_now();
	if (now < greeter->complain_again)
		return;
	greeter->complain_again = now + COMPLAINT_INTERVAL;
	char host[ADDRESS_TEXT_BYTES], cause[CAUSE_BYTES];
	handshake_explain(&guest->handshake, err, cause, sizeof(cause));
	log_warning("refused a connection from %s: %s", address_host(&guest->stream->remote, host),
		    cause);
}

static void vacate(struct guest *guest)
{
	guest->stream = NULL;
	guest->dismissed = false;
	handshake_forget(&guest->handshake);
}

static void turn_away(struct greeter *greeter, struct guest *guest, int err)
{
	struct stream *stream = guest->stream;
	if (!guest->dismissed)
		counter_add(greeter->options.counters, COUNTER_net_refused, 1);
	if (handshake_refused(err))
		complain(greeter, guest, err);
	/* Closing now could lose the message that tells it why. */
	guest->dismissed = err == -EKEYREJECTED || err == -EPROTONOSUPPORT || err == -EBUSY;
	if (guest->dismissed &&
	    !stream->transport->watch(stream, greeter->epoll, WANT_HANGUP, guest))
		return;
	stream_discard(stream, greeter->epoll);
	vacate(guest);
}

static int welcome(struct greeter *greeter, struct guest *guest)
{
	struct stream *stream = guest->stream;
	const struct transport *transport = stream->transport;
	bool has_room = server_has_room(greeter->options.server, stream);
	int err = transport->admit ? transport->admit(stream, guest->handshake.client_id) : 0;
	if (!err)
		err = handshake_conclude(&guest->handshake, stream, has_room);
	if (err || !has_room)
		return err ? err : -EBUSY;

	transport->watch(stream, greeter->epoll, WANT_NOTHING, NULL);
	char host[ADDRESS_TEXT_BYTES];
	address_host(&stream->remote, host);
	server_adopt(greeter->options.server, stream, &guest->handshake);
	if (guest->handshake.lane == RPC_LANE_READS)
		greeter->options.arrivals.call(greeter->options.arrivals.self,
					       guest->handshake.name, host);
	vacate(guest);
	return 0;
}

static void attend(struct greeter *greeter, struct guest *guest)
{
	if (guest->dismissed) {
		if (guest->stream->transport->check(guest->stream))
			turn_away(greeter, guest, -ECONNRESET);
		return;
	}
	int err;
	do
		err = handshake_step(&guest->handshake, guest->stream);
	while (err == -EAGAIN && !stream_arm(guest->stream, WANT_RECEIVE));
	if (!err)
		err = welcome(greeter, guest);
	if (err && err != -EAGAIN)
		turn_away(greeter, guest, err);
}

static bool is_under_way(const struct guest *guest)
{
	return guest->handshake.stage == AWAIT_PROOF && !guest->dismissed;
}

/* The oldest of those whose handshake is not under way, or failing them the oldest. NULL if none.
 */
static struct guest *least_promising(struct greeter *greeter)
{
	struct guest *worst = NULL;
	for (struct guest *guest = greeter->guests; guest < greeter->guests + GREETER_PLACES;
	     guest++) {
		if (!guest->stream)
			continue;
		if (!worst || is_under_way(guest) < is_under_way(worst) ||
		    (is_under_way(guest) == is_under_way(worst) &&
		     guest->deadline < worst->deadline))
			worst = guest;
	}
	return worst;
}

static struct guest *find_place(struct greeter *greeter)
{
	for (unsigned i = 0; i < GREETER_PLACES; i++)
		if (!greeter->guests[i].stream)
			return &greeter->guests[i];
	struct guest *guest = least_promising(greeter);
	turn_away(greeter, guest, -ETIMEDOUT);
	return guest;
}

static void seat(struct greeter *greeter, struct stream *stream)
{
	struct guest *guest = find_place(greeter);
	guest->stream = stream;
	guest->deadline = clock_now() + PROOF_TIME;
	handshake_await(&guest->handshake, greeter->options.identity);
	int err = stream->transport->watch(stream, greeter->epoll, WANT_RECEIVE, guest);
	if (err)
		turn_away(greeter, guest, err);
	else
		attend(greeter, guest);
}

static bool is_shortage(int err)
{
	return err == -EMFILE || err == -ENFILE || err == -ENOMEM || err == -ENOBUFS;
}

static void accept_some(struct greeter *greeter, struct listener *listener)
{
	for (unsigned i = 0; i < ACCEPTS_PER_ROUND; i++) {
		struct stream *stream;
		int err = listener->transport->accept(listener, &stream);
		if (!err) {
			seat(greeter, stream);
		} else if (is_shortage(err)) {
			/* accept() fails so even with nobody waiting: only the first counts. */
			struct guest *guest = i ? NULL : least_promising(greeter);
			if (guest && !is_under_way(guest))
				turn_away(greeter, guest, err);
			else if (!i)
				greeter->accept_again = clock_now() + ACCEPT_PAUSE;
			return;
		} else if (err == -EAGAIN) {
			return;
		}
	}
}

/* Turns away the overdue, minds the listeners, and returns when it should next be called. */
static uint64_t keep_time(struct greeter *greeter)
{
	const struct port *port = greeter->options.port;
	uint64_t now = clock_now();
	bool paused = now < greeter->accept_again;
	uint64_t due = paused ? greeter->accept_again : NEVER;
	for (unsigned i = 0; i < port->count; i++)
		if (poller_set(greeter->epoll, port->listeners[i]->fd, &greeter->listening[i],
			       paused ? 0 : EPOLLIN, &greeter->listening[i]))
			due = now + ACCEPT_PAUSE;
	for (struct guest *guest = greeter->guests; guest < greeter->guests + GREETER_PLACES;
	     guest++) {
		if (guest->stream && now >= guest->deadline)
			turn_away(greeter, guest, -ETIMEDOUT);
		if (guest->stream)
			due = min_u64(due, guest->deadline);
	}
	return due;
}

static void dispatch(struct greeter *greeter, void *tag)
{
	const struct port *port = greeter->options.port;
	for (unsigned i = 0; i < port->count; i++) {
		if (tag == &greeter->listening[i]) {
			accept_some(greeter, port->listeners[i]);
			return;
		}
	}
	struct guest *guest = tag;
	if (guest && guest->stream)
		attend(greeter, guest);
}

static void *run(void *argument)
{
	struct greeter *greeter = argument;
	while (!greeter->stopping) {
		void *tags[POLLER_EVENTS_MAX];
		unsigned count =
			poller_wait(greeter->epoll, greeter->wake, keep_time(greeter), tags);
		for (unsigned i = 0; i < count; i++)
			dispatch(greeter, tags[i]);
	}
	return NULL;
}

static void dismantle(struct greeter *greeter)
{
	for (unsigned i = 0; i < GREETER_PLACES; i++)
		if (greeter->guests[i].stream)
			stream_discard(greeter->guests[i].stream, greeter->epoll);
	close_if_open(greeter->epoll);
	close_if_open(greeter->wake);
	free(greeter);
}

int greeter_start(const struct greeter_options *options, struct greeter **out)
{
	struct greeter *greeter = calloc(1, sizeof(*greeter));
	if (!greeter)
		return -ENOMEM;
	greeter->options = *options;
	greeter->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	greeter->epoll = greeter->wake < 0 ? -errno : poller_open(greeter->wake);
	int err = greeter->epoll < 0 ? greeter->epoll
				     : thread_start(&greeter->thread, "net-greet", run, greeter);
	if (err)
		dismantle(greeter);
	else
		*out = greeter;
	return err;
}

void greeter_stop(struct greeter *greeter)
{
	if (!greeter)
		return;
	greeter->stopping = true;
	eventfd_write(greeter->wake, 1);
	pthread_join(greeter->thread, NULL);
	dismantle(greeter);
}

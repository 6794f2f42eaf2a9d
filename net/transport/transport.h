/* net/transport/transport.h: what TCP and RDMA have in common: a reliable stream of bytes each way.
 * Frames, the handshake, calls, connecting and serving are built once, above it. Nothing blocks
 * unless it takes a deadline.
 * Threads: one may send while another receives, and any number may wait, check, read or shut down.
 * Close a stream only when no other thread has it. */
#pragma once

#include <sys/types.h>
#include <sys/uio.h>

#include "net/transport/address.h"

enum { SESSION_TOKEN_BYTES = 16 };

/* Beside a session's own lanes, any number of these come and go. No caller names one. */
#define RPC_LANE_BULK RPC_LANES
enum { LANE_KINDS = RPC_LANE_BULK + 1 };

/* The end of the stream is of interest with any of these. */
enum interest { WANT_NOTHING = 0, WANT_HANGUP = 1, WANT_RECEIVE = 2, WANT_SEND = 4 };

struct stream {
	const struct transport *transport;
	union address remote;
};

struct listener {
	const struct transport *transport;
	int fd; /* readable when there may be something to accept */
};

struct connect_request {
	const union address *to, *from; /* `from` may be NULL */
	enum rpc_lane lane;
	const uint8_t *token; /* random, and the same for a session's own lanes; else NULL */
};

enum placement {
	NOT_PLACED, /* the parts must be sent */
	PLACED_COPY,
	PLACED_UNHELD, /* they are in net/io_memory.h's care, and the device has yet to read them */
};

/* A one-sided READ. The transport has it from read_start until read_finish returns. */
struct remote_read {
	const struct rpc_remote *ranges;
	unsigned count;
	const struct rpc_message *into; /* its bulk */
	size_t bytes;			/* the sum of the ranges: 1 to RPC_BULK_MAX */
	bool done;
};

/* Every rpc_client is part of one of these, which is how an exposer finds the connection. */
struct stream_client {
	struct rpc_client client;
	struct stream *stream;
};

struct transport {
	const char *name;
	unsigned descriptors; /* that one stream takes */

	int (*listen)(const union address *at, struct listener **out);
	int (*accept)(struct listener *listener, struct stream **out); /* -EAGAIN for none */
	void (*unlisten)(struct listener *listener);

	int (*connect)(const struct connect_request *request, struct stream **out);
	/* Follows the connection's state: -EINPROGRESS, 0 while it is open, or why it ended. */
	int (*check)(struct stream *stream);
	/* Ends the stream and wakes those who wait on it. */
	void (*shutdown)(struct stream *stream);
	void (*close)(struct stream *stream); /* unwatch it first */

	/* The number of bytes moved, which is never 0; or -EAGAIN; or why the stream ended. */
	ssize_t (*send)(struct stream *stream, const struct iovec *iov, unsigned count);
	ssize_t (*receive)(struct stream *stream, const struct iovec *iov, unsigned count);

	/* Sleeps until what is wanted may be possible. Not for a stream in an event loop. */
	void (*wait)(struct stream *stream, unsigned wanted, uint64_t deadline);

	/* Has `epoll` report `tag` when what is wanted may be possible; WANT_NOTHING undoes it. */
	int (*watch)(struct stream *stream, int epoll, unsigned wanted, void *tag);

	/* The rest are NULL for a transport that has no use for them. */

	/* An event loop calls this before it relies on epoll. False if there is work already. */
	bool (*arm)(struct stream *stream, unsigned wanted);
	/* Called every KEEPALIVE_INTERVAL, so that a vanished peer is noticed. */
	void (*keep_alive)(struct stream *stream);
	/* Says which client has proved the secret on an accepted stream. */
	int (*admit)(struct stream *stream, const uint8_t id[RPC_CLIENT_ID_BYTES]);
	/* -EAGAIN at the deadline and -ENOBUFS leave the stream usable; other errors ended it. */
	int (*read_start)(struct stream *stream, struct remote_read *read, uint64_t deadline);
	int (*read_finish)(struct stream *stream, struct remote_read *read, uint64_t deadline);
	const struct rpc_exposer *exposer;

	/* Direct placement. A caller opens memory to the peer for one reply, if it can. */
	bool (*grant)(struct stream *stream, void *memory, size_t bytes, struct rpc_remote *out);
	/* Once for each grant. On return the peer cannot write there. False if it had not answered,
	 * so that the stream had to be ended. */
	bool (*withdraw)(struct stream *stream, uint32_t key);
	/* The server answers each grant with this, and then sends all of its reply before it
	 * answers another. The parts fit the target. */
	enum placement (*place)(struct stream *stream, const struct rpc_remote *target,
				const struct iovec *parts, unsigned count);
};

#define KEEPALIVE_INTERVAL (3 * SECOND)

/* The second is for Unix sockets. To listen, give it an address with no name. */
extern const struct transport tcp_transport, local_transport, rdma_transport;

/* A listener of either of the first two, on a socket that is listening already. It takes `fd`, even
 * if it fails. */
int socket_adopt(int fd, union address *bound, struct listener **out);

/* Prepares this process for verbs. False if the machine has no RDMA device. */
bool rdma_available(void);

static inline bool stream_arm(struct stream *stream, unsigned wanted)
{
	return !stream->transport->arm || stream->transport->arm(stream, wanted);
}

/* Unwatches and closes. */
static inline void stream_discard(struct stream *stream, int epoll)
{
	stream->transport->watch(stream, epoll, WANT_NOTHING, NULL);
	stream->transport->close(stream);
}

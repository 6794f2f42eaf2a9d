/* net/rpc.h: all that the cache knows of the network: calls to peers, and a service for theirs.
 * net/net.h implements these tables over TCP and RDMA, and the simulation fakes them.
 *
 * A message has a head, which arrives authenticated, in order and once, and a bulk, which is not
 * authenticated: it holds pages, and those are verified by the borrower that made them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/uio.h>

#include "base/thread.h"

enum {
	RPC_HEAD_MAX = 32 * 1024,
	RPC_BULK_MAX = 64 * 4120,
	RPC_PARTS_MAX = 1 + 64,
	RPC_READS_MAX = 64,
	RPC_PEERS_MAX = 2048,
	RPC_PEER_IDS_MAX = RPC_PEERS_MAX + 1, /* with one for this node */
	RPC_CLIENT_ID_BYTES = 16,
};

struct rpc_message {
	void *head, *bulk;
	size_t head_bytes, bulk_bytes;

	/* With part_count set, the bulk is not at `bulk` but in these, end to end. None is empty,
	 * and their sizes add up to bulk_bytes. A reply that is shorter fills the first ones. */
	const struct iovec *parts;
	unsigned part_count;
};

/* Adds to a bulk whose parts are being listed in `parts`. Neighbours become one part. */
static inline void rpc_add_part(struct rpc_message *message, struct iovec *parts, void *bytes,
				size_t size)
{
	struct iovec *last = message->part_count ? &parts[message->part_count - 1] : NULL;
	if (last && (char *)last->iov_base + last->iov_len == bytes)
		last->iov_len += size;
	else if (size)
		parts[message->part_count++] = (struct iovec){ bytes, size };
	message->parts = parts;
	message->bulk_bytes += size;
}

/* Lists where `size` bytes of the bulk lie, from `offset` on, however it is given. Returns how
 * many of `out` that takes: RPC_PARTS_MAX at most. */
static inline unsigned rpc_bulk_range(const struct rpc_message *message, size_t offset, size_t size,
				      struct iovec *out)
{
	if (!message->part_count && size) {
		*out = (struct iovec){ (char *)message->bulk + offset, size };
		return 1;
	}
	unsigned count = 0;
	for (const struct iovec *part = message->parts; size; part++) {
		if (offset >= part->iov_len) {
			offset -= part->iov_len;
			continue;
		}
		size_t taken = part->iov_len - offset < size ? part->iov_len - offset : size;
		out[count++] = (struct iovec){ (char *)part->iov_base + offset, taken };
		size -= taken;
		offset = 0;
	}
	return count;
}

/* Copies `size` bytes into the bulk, at `offset`. */
static inline void rpc_scatter(const struct rpc_message *message, size_t offset, const void *from,
			       size_t size)
{
	struct iovec parts[RPC_PARTS_MAX];
	unsigned count = rpc_bulk_range(message, offset, size, parts);
	for (unsigned i = 0; i < count; from = (const char *)from + parts[i++].iov_len)
		memcpy(parts[i].iov_base, from, parts[i].iov_len);
}

/* Copies the whole bulk out. */
static inline void rpc_gather(const struct rpc_message *message, void *to)
{
	struct iovec parts[RPC_PARTS_MAX];
	unsigned count = rpc_bulk_range(message, 0, message->bulk_bytes, parts);
	for (unsigned i = 0; i < count; i++)
		to = mempcpy(to, parts[i].iov_base, parts[i].iov_len);
}

/* Each lane is a connection of its own, so that a read never queues behind a batch of puts. Reads
 * with room for a large reply may be given further ones, and are then served in any order. */
enum rpc_lane { RPC_LANE_READS, RPC_LANE_BACKGROUND, RPC_LANES };

/* A range of memory that a peer has exposed. */
struct rpc_remote {
	uint64_t address;
	uint32_t key, bytes;
};

struct rpc_call {
	unsigned peer; /* its id: its index in the list of peers */
	enum rpc_lane lane;
	uint16_t type; /* 1 or more; the service gives it a meaning */
	struct rpc_message request;
	struct rpc_message reply; /* the caller gives buffers and their sizes; then what arrived */

	/* With read_count set, no message is sent: the ranges are fetched by one-sided READ, end
	 * to end, into the reply's bulk. A stale key fails the call, and may end the session.
	 * If a large call has a type too, start may clear read_count and send its request instead.
	 */
	const struct rpc_remote *reads;
	unsigned read_count;

	/* Set with a reply whose bulk the peer's device read after the service had released it. As
	 * with a READ, it may have changed by then. */
	bool unheld;

	uint64_t opaque[16]; /* the implementation's, from start to finish */
};

enum link_state { LINK_IDLE, LINK_DOWN, LINK_REFUSED, LINK_UP };

struct rpc_link {
	enum link_state state;
	const char *transport; /* "tcp", "rdma" or "local" while it is up, else "none"; static */
	bool one_sided;
	uint64_t session; /* changes with each new connection; keys last no longer than it */
};

/* Threads: any number may call at once, on the same peer and lane too. None waits past its
 * deadline, and each calls thread_will_sleep() before it sleeps. */
struct rpc_ops {
	/* Cheap, and never blocks. */
	struct rpc_link (*link)(void *self, unsigned peer);
	/* Asks for an idle link to be opened. Never blocks. */
	void (*open)(void *self, unsigned peer);
	/* Signals `wakeup` whenever a link changes, until it is called again with NULL. */
	void (*watch)(void *self, struct event *wakeup);
	/* Waits until the link is no longer as it was `seen`. It may return sooner. */
	void (*await)(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline);
	/* Sends the request: 0, -ENOTCONN, -ETIMEDOUT or another error. After 0 the caller must
	 * finish the call. It may start others first, and finish them in any order. */
	int (*start)(void *self, struct rpc_call *call, uint64_t deadline);
	/* Waits for the reply: 0, -ETIMEDOUT, -ECONNRESET, -EMSGSIZE, or the service's error. A
	 * reply that has already arrived is taken even if the deadline has passed. After that
	 * nothing touches the call or its buffers; a late reply is discarded and the link lives.
	 * Other large calls to that peer may fail with it, if its reply was to be placed directly.
	 */
	int (*finish)(void *self, struct rpc_call *call, uint64_t deadline);
};

struct rpc {
	const struct rpc_ops *ops;
	void *self;
};

/* A caller that has proved the secret. The pointer lasts for the callback that is given it. */
struct rpc_client {
	/* The same on all of one process's connections to this server, and unknown to others. */
	uint8_t id[RPC_CLIENT_ID_BYTES];
	const char *name;
	const struct rpc_exposer *exposer; /* NULL unless the connection has one-sided READ */
};

struct rpc_window;

struct rpc_exposer {
	/* Lets this client READ `memory`, and gives the address and key for it. *window is NULL at
	 * first. Repeating the call is cheap, and renews a window that a reconnection voided.
	 * The caller keeps two threads from exposing or revoking one window at once. */
	int (*expose)(const struct rpc_client *client, void *memory, size_t bytes,
		      struct rpc_window **window, struct rpc_remote *out);
	/* On return no READ can touch the memory. Any thread, until the network is destroyed. */
	void (*revoke)(struct rpc_window *window);
};

/* Threads: called from the network's threads and by net_stop, several at once, with none of its
 * locks held that expose or revoke would take. */
struct rpc_service {
	/* `reply` comes with buffers of RPC_HEAD_MAX and RPC_BULK_MAX bytes, and sizes of 0 for the
	 * service to set. An error is passed to the caller: -EOPNOTSUPP, -EBADMSG or -ENOSPC.
	 * A request's bulk is never in parts. A reply's may be, unless there is an error; the
	 * buffer at `bulk`, which is aligned for any scalar, is then the service's until `release`.
	 */
	int (*serve)(void *self, const struct rpc_client *client, uint16_t type,
		     const struct rpc_message *request, struct rpc_message *reply);
	/* Called for each connection, before its first request and after its last. */
	void (*presence)(void *self, const struct rpc_client *client, bool connected);
	void *self;
	/* Called once for each reply in parts, on the thread that served it, when they have been
	 * sent or copied. That is after one attempt to send, so it never waits for the client. */
	void (*release)(void *self, const struct rpc_message *reply);
};

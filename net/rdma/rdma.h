/* net/rdma/rdma.h: what the files of the RDMA transport share: rdma.c (connections), queue.c (SEND
 * and RECV), read.c (one-sided READ), window.c (who may READ what), place.c (direct placement) and
 * memory.c (what it registers).
 * Locks: a stream's own, then the verbs thread's, then one for all protection domains. */
#pragma once

#include <rdma/rdma_cma.h>

#include "base/spin.h"
#include "base/util.h"
#include "net/rdma/verbs_thread.h"
#include "net/transport/transport.h"

enum {
	CREDITS = 40, /* SENDs with data that may be unread at the other end */
	/* Credits ride on data. Once this many are owed, an empty SEND returns them, so no more
	 * than two of those can be unread, and two more receives are posted for them. */
	CREDITS_OWED_MAX = CREDITS / 2,
	RECEIVE_SLOTS = CREDITS + 2,
	CONTROLS_MAX = 4, /* empty SENDs and keepalives in the send queue */
	READ_REQUESTS_MAX = 256,
	READ_BATCHES_MAX = 64,
	SLOT_BYTES_MIN = 256,
	SLOT_BYTES = 8192,
	SLOT_BYTES_MAX = 4 * SLOT_BYTES, /* for the replies on a bulk lane that cannot place them */
	GRANTS_MAX = 16,
	PLACEMENTS_MAX = 4, /* being written */
	PLACEMENT_WRITES_MAX = 8,
};

_Static_assert(CREDITS *SLOT_BYTES > RPC_HEAD_MAX + RPC_BULK_MAX + SLOT_BYTES,
	       "a frame fits the credits");

/* A work request's id. That of a receive is WORK_RECEIVE plus its slot. */
enum { WORK_SEND, WORK_CONTROL, WORK_READ, WORK_PLACE, WORK_UNSIGNALLED, WORK_RECEIVE };

/* Registered memory that only this node's own requests can touch. */
struct rdma_region {
	uint8_t *bytes;
	size_t size;
	struct ibv_mr *mr;
};

/* The READs of one call. They land in the stream's own memory, since a READ that its caller has
 * given up on still completes. */
struct read_batch {
	struct remote_read *read; /* NULL once it is abandoned */
	size_t offset, bytes;
	unsigned requests;
};

/* Memory that a call has opened to the peer for its reply. */
struct rdma_grant {
	struct ibv_mw *window; /* made for its first use */
	uint32_t key;
	enum { GRANT_FREE, GRANT_OPEN, GRANT_CLOSED } state;
};

struct rdma_stream {
	struct stream stream;
	struct rdma_event_channel *events;
	struct rdma_cm_id *id;
	bool is_bulk;
	struct rdma_device *device; /* a bulk lane's protection domain */
	struct rdma_domain *domain; /* any other's */
	struct ibv_pd *pd;
	atomic_bool can_grant;
	struct ibv_comp_channel *completions;
	struct ibv_cq *cq;
	uint8_t token[SESSION_TOKEN_BYTES];
	size_t send_slot_bytes, receive_slot_bytes, inline_bytes;
	struct rdma_region slots; /* the receive slots, then the send slots */
	uint32_t events_watched, completions_watched;
	struct spin spin;
	bool posts_by_syscall; /* any thread may post, and the device takes posts by system call */

	pthread_mutex_t lock; /* for all that follows */
	pthread_cond_t reaped;
	bool connected, has_sleeper;
	int failure;

	unsigned credits, owed;
	unsigned next_send_slot, sends, controls; /* the last two are posted and not complete */

	struct received_slot {
		unsigned number;
		size_t start, end;
	} received[RECEIVE_SLOTS];
	unsigned first_received, received_count;

	struct rdma_region read_buffer; /* made for the first READ */
	struct read_batch batches[READ_BATCHES_MAX];
	unsigned first_batch, batch_count, read_requests;

	struct rdma_grant grants[GRANTS_MAX];
	struct rdma_region staging; /* made for the first placement from unregistered memory */
	unsigned next_placement, placements;
	bool cannot_stage, must_invalidate;
	uint32_t key_to_invalidate; /* with the next SEND of data */
};

static inline struct rdma_stream *rdma_of(struct stream *stream)
{
	return container_of(stream, struct rdma_stream, stream);
}

/* ---- queue.c ---- */

/* -ENOBUFS if the memory cannot be pinned. */
int region_create(struct rdma_region *region, struct ibv_pd *pd, size_t size);
void region_destroy(struct rdma_region *region);

/* Makes the queue pair, with its receives posted. */
int queue_create(struct rdma_stream *rdma);
void queue_destroy(struct rdma_stream *rdma); /* accepts a half-built one */

/* On return the device touches no memory for this stream. On the verbs thread, once it has failed.
 */
void queue_destroy_pair(struct rdma_stream *rdma);

/* These are called under the stream's lock. */
void queue_fail(struct rdma_stream *rdma, int cause);
void queue_post(struct rdma_stream *rdma, struct ibv_send_wr *works); /* or fails the stream */
bool queue_reap(struct rdma_stream *rdma); /* takes completions; true if there were any */
bool queue_arm(struct rdma_stream *rdma);  /* asks for an event, and then reaps */
bool queue_ready(const struct rdma_stream *rdma, unsigned wanted);
void queue_sleep(struct rdma_stream *rdma,
		 uint64_t deadline); /* a condition wait: for completions */

ssize_t queue_send(struct stream *stream, const struct iovec *iov, unsigned count);
ssize_t queue_receive(struct stream *stream, const struct iovec *iov, unsigned count);
void queue_wait(struct stream *stream, unsigned wanted, uint64_t deadline);
void queue_keep_alive(struct stream *stream);

/* ---- read.c ---- */

int reads_start(struct stream *stream, struct remote_read *read, uint64_t deadline);
int reads_finish(struct stream *stream, struct remote_read *read, uint64_t deadline);
void reads_complete(struct rdma_stream *rdma); /* the oldest batch, under the stream's lock */

/* ---- place.c ---- */

bool place_grant(struct stream *stream, void *memory, size_t bytes, struct rpc_remote *out);
bool place_withdraw(struct stream *stream, uint32_t key);
enum placement place_write(struct stream *stream, const struct rpc_remote *target,
			   const struct iovec *parts, unsigned count);
bool place_on_invalidate(struct rdma_stream *rdma, uint32_t key); /* false for an unknown key */

/* ---- memory.c ---- */

static inline bool device_can_grant(const struct ibv_device_attr *attributes)
{
	return attributes->device_cap_flags &
	       (IBV_DEVICE_MEM_WINDOW_TYPE_2A | IBV_DEVICE_MEM_WINDOW_TYPE_2B);
}

struct rdma_device *device_join(struct ibv_context *context,
				const struct ibv_device_attr *attributes);
void device_leave(struct rdma_device *device); /* on the verbs thread; accepts NULL */
struct ibv_pd *device_pd(const struct rdma_device *device);

/* Registers the range that holds these bytes, if need be. NULL if they must be copied. */
struct ibv_mr *device_find_memory(struct rdma_device *device, void *memory, size_t bytes);

/* ---- window.c ---- */

/* A protection domain. Accepted streams with one token share it; a NULL token gets its own. */
struct rdma_domain *domain_join(struct ibv_context *device, const uint8_t *token);
void domain_leave(struct rdma_domain *domain); /* accepts NULL */
struct ibv_pd *domain_pd(const struct rdma_domain *domain);
int domain_admit(struct stream *stream, const uint8_t id[RPC_CLIENT_ID_BYTES]);

extern const struct rpc_exposer window_exposer;

/* Logs a failure to pin memory, with the fix; once a minute at most. */
void warn_of_pinning(const char *what, size_t bytes, int err);

/* net/rdma/rdma.c: the transport table over verbs, and the life of a connection under librdmacm.
 * Each stream has an event channel of its own, so that it can move between event loops. */
#include "net/rdma/rdma.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "base/poller.h"

enum {
	RESOLVE_MILLISECONDS = 1000,
	BACKLOG = 256,
	/* 4.096 us * 2^16 is 268 ms, so a dead peer fails a request within 2 s. A count of 7 would
	 * mean no limit, for Soft-RoCE's retries as for everyone's receiver-not-ready ones. */
	ACK_TIMEOUT = 16,
	RETRIES = 6,
	READS_IN_FLIGHT = 16,
	SMALL_SLOT_BYTES = 1024,
};

/* The private data of a connection request. Little-endian. */
struct connect_data {
	uint8_t magic[4];
	uint16_t client_slot_bytes, server_slot_bytes; /* the largest SEND from each */
	uint8_t token[SESSION_TOKEN_BYTES];	       /* zeros for a bulk lane */
};

static const uint8_t connect_magic[4] = { 'l', 'n', 'd', '1' };

struct rdma_listener {
	struct listener listener;
	struct rdma_event_channel *events;
	struct rdma_cm_id *id;
};

static struct rdma_event_channel *open_events(void)
{
	struct rdma_event_channel *events = rdma_create_event_channel();
	if (events)
		fcntl(events->fd, F_SETFL, O_NONBLOCK);
	return events;
}

bool rdma_available(void)
{
	/* libfuse forks to unmount. This does nothing if the kernel copies pinned pages itself. */
	ibv_fork_init();
	int count = 0;
	struct ibv_device **devices = ibv_get_device_list(&count);
	if (devices)
		ibv_free_device_list(devices);
	struct rdma_event_channel *events = count > 0 ? open_events() : NULL;
	if (events)
		rdma_destroy_event_channel(events);
	return events && verbs_thread_start();
}

static void destroy_stream(void *argument)
{
	struct rdma_stream *rdma = argument;
	queue_fail(rdma, -ECONNRESET);
	queue_destroy(rdma);
	domain_leave(rdma->domain);
	device_leave(rdma->device);
	if (rdma->id)
		rdma_destroy_id(rdma->id);
	if (rdma->events)
		rdma_destroy_event_channel(rdma->events);
	pthread_cond_destroy(&rdma->reaped);
	pthread_mutex_destroy(&rdma->lock);
	free(rdma);
}

static void close_stream(struct stream *stream)
{
	verbs_thread_run(destroy_stream, rdma_of(stream));
}

static int create_stream(struct rdma_stream **out)
{
	struct rdma_stream *rdma = calloc(1, sizeof(*rdma));
	if (!rdma)
		return -ENOMEM;
	rdma->stream.transport = &rdma_transport;
	pthread_mutex_init(&rdma->lock, NULL);
	pthread_cond_init(&rdma->reaped, NULL);
	rdma->events = open_events();
	if (!rdma->events) {
		close_stream(&rdma->stream);
		return -EMFILE;
	}
	*out = rdma;
	return 0;
}

static int query_device(const struct rdma_stream *rdma, struct ibv_device_attr *device)
{
	return !rdma->id->verbs || ibv_query_device(rdma->id->verbs, device) ? -ENODEV : 0;
}

static int create_resources(struct rdma_stream *rdma, const uint8_t *token,
			    const struct ibv_device_attr *device)
{
	uint8_t timeout = ACK_TIMEOUT; /* where this fails, the route's own timeout holds */
	rdma_set_option(rdma->id, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &timeout,
			sizeof(timeout));
	if (rdma->is_bulk)
		rdma->device = device_join(rdma->id->verbs, device);
	else
		rdma->domain = domain_join(rdma->id->verbs, token);
	if (!rdma->device && !rdma->domain)
		return -ENOMEM;
	rdma->pd = rdma->device ? device_pd(rdma->device) : domain_pd(rdma->domain);
	return queue_create(rdma);
}

/* ---- Connecting ---- */

static int connect_stream(const struct connect_request *request, struct stream **out)
{
	struct rdma_stream *rdma;
	int err = create_stream(&rdma);
	if (err)
		return err;
	rdma->stream.remote = *request->to;
	rdma->is_bulk = request->lane == RPC_LANE_BULK;
	if (!rdma->is_bulk)
		memcpy(rdma->token, request->token, sizeof(rdma->token));
	/* Pages flow one way on each lane, and pinned memory is dear. */
	bool reads = request->lane != RPC_LANE_BACKGROUND;
	rdma->send_slot_bytes = reads ? SMALL_SLOT_BYTES : SLOT_BYTES;
	rdma->receive_slot_bytes = reads ? SLOT_BYTES : SMALL_SLOT_BYTES;

	union address to = *request->to, from = request->from ? *request->from : to;
	if (from.any.sa_family == AF_INET6)
		from.v6.sin6_port = 0;
	else
		from.v4.sin_port = 0;
	if (rdma_create_id(rdma->events, &rdma->id, NULL, RDMA_PS_TCP) ||
	    rdma_resolve_addr(rdma->id, request->from ? &from.any : NULL, &to.any,
			      RESOLVE_MILLISECONDS)) {
		err = errno == EADDRNOTAVAIL ? -ENODEV : -errno;
		close_stream(&rdma->stream);
		return err;
	}
	*out = &rdma->stream;
	return 0;
}

/* Soft-RoCE, before and since Linux 5.8, and Soft-iWARP. */
static bool is_software(const struct ibv_device_attr *device)
{
	return !device->vendor_id || device->vendor_id == 0xffffff || device->vendor_id == 0x626d74;
}

static int request_connection(struct rdma_stream *rdma)
{
	struct ibv_device_attr device;
	int err = query_device(rdma, &device);
	if (err)
		return err;
	rdma->can_grant = rdma->is_bulk && device_can_grant(&device);
	if (rdma->is_bulk && !rdma->can_grant)
		rdma->receive_slot_bytes = SLOT_BYTES_MAX;
	err = create_resources(rdma, NULL, &device);
	if (err)
		return err;
	rdma->posts_by_syscall = is_software(&device);
	struct connect_data data = { .client_slot_bytes = htole16((uint16_t)rdma->send_slot_bytes),
				     .server_slot_bytes =
					     htole16((uint16_t)rdma->receive_slot_bytes) };
	memcpy(data.magic, connect_magic, sizeof(data.magic));
	memcpy(data.token, rdma->token, sizeof(data.token));
	struct rdma_conn_param parameters = {
		.private_data = &data,
		.private_data_len = sizeof(data),
		.initiator_depth =
			(uint8_t)min_u64(READS_IN_FLIGHT, (uint64_t)device.max_qp_init_rd_atom),
		.retry_count = RETRIES,
		.rnr_retry_count = RETRIES,
	};
	return rdma_connect(rdma->id, &parameters) ? -errno : 0;
}

static int on_event(struct rdma_stream *rdma, enum rdma_cm_event_type event)
{
	switch (event) {
	case RDMA_CM_EVENT_ADDR_RESOLVED:
		return rdma_resolve_route(rdma->id, RESOLVE_MILLISECONDS) ? -errno : 0;
	case RDMA_CM_EVENT_ROUTE_RESOLVED:
		return request_connection(rdma);
	case RDMA_CM_EVENT_ESTABLISHED:
		rdma->connected = true;
		return 0;
	case RDMA_CM_EVENT_ADDR_ERROR:
	case RDMA_CM_EVENT_ROUTE_ERROR:
	case RDMA_CM_EVENT_DEVICE_REMOVAL:
		return -ENODEV;
	case RDMA_CM_EVENT_REJECTED:
		return -ECONNREFUSED;
	case RDMA_CM_EVENT_UNREACHABLE:
		return -ETIMEDOUT;
	default:
		return -ECONNRESET;
	}
}

/* Under the stream's lock. An event is acknowledged at once, or destroying its id would hang. */
static void take_events(struct rdma_stream *rdma)
{
	struct rdma_cm_event *event;
	while (!rdma_get_cm_event(rdma->events, &event)) {
		enum rdma_cm_event_type type = event->event;
		rdma_ack_cm_event(event);
		int err = rdma->failure ? 0 : on_event(rdma, type);
		if (err)
			queue_fail(rdma, err);
	}
}

/* ---- Listening ---- */

static void close_listener(struct listener *base)
{
	struct rdma_listener *listener = container_of(base, struct rdma_listener, listener);
	if (listener->id)
		rdma_destroy_id(listener->id);
	if (listener->events)
		rdma_destroy_event_channel(listener->events);
	free(listener);
}

static int open_listener(const union address *at, struct listener **out)
{
	struct rdma_listener *listener = calloc(1, sizeof(*listener));
	if (!listener)
		return -ENOMEM;
	union address address = *at;
	listener->events = open_events();
	if (!listener->events ||
	    rdma_create_id(listener->events, &listener->id, NULL, RDMA_PS_TCP) ||
	    rdma_bind_addr(listener->id, &address.any) || rdma_listen(listener->id, BACKLOG)) {
		int err = -errno;
		close_listener(&listener->listener);
		return err;
	}
	listener->listener = (struct listener){ &rdma_transport, listener->events->fd };
	*out = &listener->listener;
	return 0;
}

static bool is_slot_size(size_t bytes, size_t most)
{
	return bytes >= SLOT_BYTES_MIN && bytes <= most;
}

static int accept_request(struct rdma_stream *rdma, const struct connect_data *data, unsigned reads)
{
	static const uint8_t no_token[SESSION_TOKEN_BYTES];
	rdma->is_bulk = !memcmp(data->token, no_token, sizeof(no_token));
	rdma->receive_slot_bytes = le16toh(data->client_slot_bytes);
	rdma->send_slot_bytes = le16toh(data->server_slot_bytes);
	if (memcmp(data->magic, connect_magic, sizeof(connect_magic)) != 0 ||
	    !is_slot_size(rdma->receive_slot_bytes, SLOT_BYTES) ||
	    !is_slot_size(rdma->send_slot_bytes, rdma->is_bulk ? SLOT_BYTES_MAX : SLOT_BYTES))
		return -EPROTO;
	memcpy(&rdma->stream.remote, &rdma->id->route.addr.dst_storage, sizeof(union address));
	if (rdma_migrate_id(rdma->id, rdma->events))
		return -errno;
	struct ibv_device_attr device;
	int err = query_device(rdma, &device) ?: create_resources(rdma, data->token, &device);
	if (err)
		return err;
	struct rdma_conn_param parameters = {
		.responder_resources = (uint8_t)min_u64(reads, (uint64_t)device.max_qp_rd_atom),
		.rnr_retry_count = RETRIES,
	};
	if (rdma_accept(rdma->id, &parameters))
		return -errno;
	rdma->connected = true;
	return 0;
}

static int accept_stream(struct listener *base, struct stream **out)
{
	struct rdma_listener *listener = container_of(base, struct rdma_listener, listener);
	struct rdma_cm_event *event;
	if (rdma_get_cm_event(listener->events, &event))
		return -errno;
	struct rdma_cm_id *id = event->event == RDMA_CM_EVENT_CONNECT_REQUEST ? event->id : NULL;
	struct connect_data data = { 0 };
	if (id && event->param.conn.private_data_len >= sizeof(data))
		memcpy(&data, event->param.conn.private_data, sizeof(data));
	unsigned reads = event->param.conn.responder_resources;
	rdma_ack_cm_event(event);
	if (!id)
		return -ECONNABORTED;

	struct rdma_stream *rdma = NULL;
	int err = create_stream(&rdma);
	if (!err) {
		rdma->id = id;
		err = accept_request(rdma, &data, reads);
	}
	if (!err) {
		*out = &rdma->stream;
		return 0;
	}
	rdma_reject(id, NULL, 0);
	if (rdma)
		close_stream(&rdma->stream);
	else
		rdma_destroy_id(id);
	return err;
}

/* ---- Open streams ---- */

static int check(struct stream *stream)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	/* Completions first: a failed one says more than the disconnection that follows it. */
	if (rdma->connected)
		queue_reap(rdma);
	take_events(rdma);
	int state = rdma->connected ? 0 : -EINPROGRESS;
	if (rdma->failure)
		state = rdma->failure;
	pthread_mutex_unlock(&rdma->lock);
	return state;
}

static void shut_down(struct stream *stream)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	queue_fail(rdma, -ECONNRESET);
	pthread_mutex_unlock(&rdma->lock);
}

static int watch(struct stream *stream, int epoll, unsigned wanted, void *tag)
{
	struct rdma_stream *rdma = rdma_of(stream);
	int err = poller_set(epoll, rdma->events->fd, &rdma->events_watched, wanted ? EPOLLIN : 0,
			     tag);
	if (err || !rdma->completions)
		return err;
	return poller_set(epoll, rdma->completions->fd, &rdma->completions_watched,
			  wanted & (WANT_RECEIVE | WANT_SEND) ? EPOLLIN : 0, tag);
}

static bool arm(struct stream *stream, unsigned wanted)
{
	struct rdma_stream *rdma = rdma_of(stream);
	pthread_mutex_lock(&rdma->lock);
	queue_arm(rdma);
	take_events(rdma);
	bool ready = queue_ready(rdma, wanted);
	pthread_mutex_unlock(&rdma->lock);
	return !ready;
}

const struct transport rdma_transport = {
	.name = "rdma",
	.descriptors = 2,
	.listen = open_listener,
	.accept = accept_stream,
	.unlisten = close_listener,
	.connect = connect_stream,
	.check = check,
	.shutdown = shut_down,
	.close = close_stream,
	.send = queue_send,
	.receive = queue_receive,
	.wait = queue_wait,
	.watch = watch,
	.arm = arm,
	.keep_alive = queue_keep_alive,
	.admit = domain_admit,
	.read_start = reads_start,
	.read_finish = reads_finish,
	.grant = place_grant,
	.withdraw = place_withdraw,
	.place = place_write,
	.exposer = &window_exposer,
};

#include "net/client/channel.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "base/list.h"
#include "base/spin.h"
#include "net/transport/sg_list.h"

enum {
	PENDING = 1,
	INBOX_BYTES = FRAME_HEADER_BYTES + RPC_HEAD_MAX,
	/* Small replies come whole, several to a system call. The rest of a large one goes straight
	 * to its caller's buffer, so most of the inbox is never touched. */
	RECEIVE_BYTES = 16 * 1024 + 512,
	BACKLOG_BYTES_MAX = 2 * 1024 * 1024,
};

/* A caller at its deadline may receive the sleeper's reply, or send its request, behind its back.
 * That is rare, so rather than pay for a descriptor to wake it with, it checks this often. */
#define RECHECK_INTERVAL (5 * MILLISECOND)

/* Lives in rpc_call.opaque. */
struct __attribute__((may_alias)) channel_waiter {
	struct list link; /* in `unanswered`, until its reply begins */
	struct rpc_call *call;
	uint32_t id;
	atomic_int result; /* once not PENDING, the caller may be gone unless it is `asleep` */
	bool begun;	   /* its request has an id, and is on its way out */
	bool asleep;	   /* under `receiving` */
	struct event wakeup;
	union {
		struct remote_read read;
		struct {
			struct frame_grant grant;
			size_t granted_bytes, placed_bytes;
		};
	};
};

_Static_assert(sizeof(struct channel_waiter) <= CALL_OWNER_WORD * sizeof(uint64_t), "it must fit");

struct channel {
	struct stream *stream;
	struct channel_shared *shared;
	atomic_int failure;
	struct spin spin;

	pthread_mutex_t sending;
	struct signer send_signer;
	uint32_t last_id;
	uint8_t header[FRAME_HEADER_BYTES];
	struct iovec iov[2 + RPC_PARTS_MAX];
	struct sg_list unsent; /* of request `last_id`; whoever wants to send next finishes it */
	void *backlog;	       /* holds those bytes if their caller has left */
	size_t backlog_bytes;

	pthread_mutex_t calls;
	struct list unanswered;
	uint64_t replies_due; /* abandoned calls included */

	pthread_mutex_t receiving;
	struct signer receive_signer;
	bool has_sleeper, exhausted;
	uint64_t silent_since; /* when a call first timed out after the last reply; else 0 */
	struct channel_waiter *target; /* whose bulk is arriving; NULL to discard it */
	int target_result;
	size_t bulk_left;
	size_t start, end; /* the unparsed part of the inbox */
	uint8_t inbox[];
};

static struct channel_waiter *waiter_of(struct rpc_call *call)
{
	return (struct channel_waiter *)call->opaque;
}

struct channel *channel_create(struct stream *stream, const struct frame_keys *keys,
			       struct channel_shared *shared)
{
	struct channel *channel = malloc(sizeof(*channel) + INBOX_BYTES);
	if (!channel)
		return NULL;
	*channel = (struct channel){ .shared = shared };
	pthread_mutex_init(&channel->sending, NULL);
	pthread_mutex_init(&channel->calls, NULL);
	pthread_mutex_init(&channel->receiving, NULL);
	list_init(&channel->unanswered);
	if (signer_init(&channel->send_signer, keys->send) ||
	    signer_init(&channel->receive_signer, keys->receive)) {
		channel_destroy(channel);
		return NULL;
	}
	channel->stream = stream;
	return channel;
}

static void free_backlog(struct channel *channel)
{
	channel->shared->backlog_bytes -= channel->backlog_bytes;
	free(channel->backlog);
	channel->backlog = NULL;
	channel->backlog_bytes = 0;
}

void channel_destroy(struct channel *channel)
{
	if (!channel)
		return;
	if (channel->stream)
		channel->stream->transport->close(channel->stream);
	free_backlog(channel);
	signer_destroy(&channel->send_signer);
	signer_destroy(&channel->receive_signer);
	pthread_mutex_destroy(&channel->sending);
	pthread_mutex_destroy(&channel->calls);
	pthread_mutex_destroy(&channel->receiving);
	free(channel);
}

void channel_fail(struct channel *channel, int cause)
{
	int none = 0;
	if (!atomic_compare_exchange_strong(&channel->failure, &none, cause))
		return;
	channel->stream->transport->shutdown(channel->stream);
	eventfd_write(channel->shared->wake_fd, 1);
}

int channel_failure(const struct channel *channel)
{
	return channel->failure;
}

/* ---- Receiving: these are called under `receiving` ---- */

static void deliver(struct channel *channel)
{
	struct channel_waiter *waiter = channel->target;
	if (!waiter)
		return;
	channel->target = NULL;
	bool asleep = waiter->asleep;
	waiter->result = channel->target_result;
	if (asleep)
		event_signal(&waiter->wakeup);
}

/* Sets the target, which stays NULL for a late reply. */
static int claim(struct channel *channel, uint32_t id)
{
	pthread_mutex_lock(&channel->calls);
	bool due = channel->replies_due > 0;
	channel->replies_due -= due;
	list_for_each (at, &channel->unanswered) {
		struct channel_waiter *waiter = container_of(at, struct channel_waiter, link);
		if (waiter->id == id) {
			list_remove(at);
			channel->target = waiter;
			break;
		}
	}
	pthread_mutex_unlock(&channel->calls);
	return due ? 0 : -EBADMSG;
}

static void take_head(struct channel *channel, const struct frame *frame, const uint8_t *head)
{
	struct channel_waiter *waiter = channel->target;
	struct rpc_message *reply = &waiter->call->reply;
	bool fits =
		frame->head_bytes <= reply->head_bytes && frame->bulk_bytes <= reply->bulk_bytes;
	if (frame->placed_bytes)
		fits &= frame->placed_bytes <= waiter->granted_bytes &&
			frame->bulk_bytes == le32toh(waiter->grant.offset);
	channel->target_result = fits ? frame->error : -EMSGSIZE;
	if (channel->target_result) {
		deliver(channel);
		return;
	}
	if (frame->head_bytes)
		memcpy(reply->head, head, frame->head_bytes);
	reply->head_bytes = frame->head_bytes;
	reply->bulk_bytes = frame->bulk_bytes;
	waiter->placed_bytes = frame->placed_bytes;
	waiter->call->unheld = frame->unheld;
}

/* How much of the target's bulk has arrived. */
static size_t bulk_done(const struct channel *channel)
{
	return channel->target->call->reply.bulk_bytes - channel->bulk_left;
}

/* Leaves nothing whole in the inbox, where a sleeper would not notice it. */
static int parse(struct channel *channel)
{
	for (;;) {
		size_t bulk = min_u64(channel->bulk_left, channel->end - channel->start);
		if (bulk && channel->target)
			rpc_scatter(&channel->target->call->reply, bulk_done(channel),
				    channel->inbox + channel->start, bulk);
		channel->start += bulk;
		channel->bulk_left -= bulk;
		if (channel->bulk_left)
			return 0;
		deliver(channel);

		const uint8_t *header = channel->inbox + channel->start;
		size_t have = channel->end - channel->start;
		struct frame frame;
		if (have < FRAME_HEADER_BYTES)
			return 0;
		if (frame_peek(&channel->receive_signer, header, &frame))
			return -EBADMSG;
		if (have < FRAME_HEADER_BYTES + frame.head_bytes)
			return 0;
		if (frame_open(&channel->receive_signer, &frame, header) ||
		    claim(channel, frame.call))
			return -EBADMSG;
		channel->start += FRAME_HEADER_BYTES + frame.head_bytes;
		channel->bulk_left = frame.bulk_bytes;
		channel->silent_since = 0;
		if (channel->target)
			take_head(channel, &frame, header + FRAME_HEADER_BYTES);
	}
}

static int receive_once(struct channel *channel)
{
	channel->end -= channel->start;
	memmove(channel->inbox, channel->inbox + channel->start, channel->end);
	channel->start = 0;

	struct iovec iov[RPC_PARTS_MAX + 1];
	struct sg_list room = { iov, 0 };
	size_t direct = channel->target ? channel->bulk_left : 0;
	if (direct)
		sg_list_add_bulk(&room, &channel->target->call->reply, bulk_done(channel), direct);
	/* After a large reply, another is likely: take only its header and head into the inbox. */
	size_t ahead = direct >= RECEIVE_BYTES ? 1024 : RECEIVE_BYTES;
	sg_list_add(&room, channel->inbox + channel->end,
		    min_u64(INBOX_BYTES - channel->end, ahead));

	ssize_t received = channel->stream->transport->receive(channel->stream, iov, room.count);
	if (received < 0)
		return (int)received;
	direct = min_u64(direct, (size_t)received);
	channel->bulk_left -= direct;
	channel->end += (size_t)received - direct;
	return parse(channel);
}

/* Receives until `waiter`, which may be NULL, is answered or nothing is left. True if any came. */
static bool receive_replies(struct channel *channel, const struct channel_waiter *waiter)
{
	bool progress = false;
	while (!channel->exhausted && (!waiter || waiter->result == PENDING)) {
		int err = receive_once(channel);
		if (err == -EAGAIN)
			break;
		if (err) {
			channel->exhausted = true;
			channel_fail(channel, err);
		}
		progress = true;
	}
	return progress;
}

static void hand_off_receiving(struct channel *channel)
{
	if (channel->has_sleeper)
		return;
	if (channel->target && channel->target->asleep) {
		event_signal(&channel->target->wakeup);
		return;
	}
	pthread_mutex_lock(&channel->calls);
	list_for_each (at, &channel->unanswered) {
		struct channel_waiter *waiter = container_of(at, struct channel_waiter, link);
		if (waiter->asleep) {
			event_signal(&waiter->wakeup);
			break;
		}
	}
	pthread_mutex_unlock(&channel->calls);
}

static void abandon(struct channel *channel, struct channel_waiter *waiter)
{
	if (channel->target == waiter)
		channel->target = NULL;
	pthread_mutex_lock(&channel->calls);
	list_remove(&waiter->link);
	pthread_mutex_unlock(&channel->calls);
}

/* If bytes go missing from a bulk, the frames that follow are taken for the rest of it, and with
 * little traffic no damaged header would come to light for hours. */
static void note_timeout(struct channel *channel)
{
	uint64_t now = clock_now();
	if (!channel->silent_since)
		channel->silent_since = now;
	else if (now - channel->silent_since > channel->shared->silence_max)
		channel_fail(channel, -ETIMEDOUT);
}

/* ---- Sending: these are called under `sending` ---- */

/* 0 once nothing is unsent, -EAGAIN while the stream is full, or -ENOTCONN. */
static int flush(struct channel *channel)
{
	int err = channel->failure ?: sg_list_send(&channel->unsent, channel->stream);
	if (!err || err == -EAGAIN)
		return err;
	channel_fail(channel, err);
	return -ENOTCONN;
}

/* A frame that has been begun must be finished, but its caller is taking its buffers back. */
static void keep_unsent(struct channel *channel)
{
	size_t bytes = 0;
	for (unsigned i = 0; i < channel->unsent.count; i++)
		bytes += channel->unsent.next[i].iov_len;
	channel->backlog_bytes = bytes;
	if (atomic_fetch_add(&channel->shared->backlog_bytes, bytes) + bytes <= BACKLOG_BYTES_MAX)
		channel->backlog = malloc(max_u64(bytes, 1));
	if (!channel->backlog) {
		channel_fail(channel, -ETIMEDOUT);
		return;
	}
	sg_list_move(&channel->unsent, channel->backlog);
}

static int begin_request(struct channel *channel, struct channel_waiter *waiter)
{
	int err = flush(channel);
	if (err)
		return err;
	if (channel->backlog)
		free_backlog(channel);

	const struct rpc_message *request = &waiter->call->request;
	size_t bulk_bytes = waiter->granted_bytes ? sizeof(waiter->grant) : request->bulk_bytes;
	waiter->id = ++channel->last_id;
	const struct frame frame = { .call = waiter->id,
				     .type = waiter->call->type,
				     .head_bytes = request->head_bytes,
				     .bulk_bytes = bulk_bytes,
				     .placed_bytes = waiter->granted_bytes };
	err = frame_seal(&channel->send_signer, &frame, request->head, channel->header);
	if (err) {
		channel_fail(channel, err);
		return -ENOTCONN;
	}
	pthread_mutex_lock(&channel->calls);
	list_append(&channel->unanswered, &waiter->link);
	channel->replies_due++;
	pthread_mutex_unlock(&channel->calls);

	channel->unsent = (struct sg_list){ channel->iov, 0 };
	sg_list_add(&channel->unsent, channel->header, sizeof(channel->header));
	sg_list_add(&channel->unsent, request->head, request->head_bytes);
	if (waiter->granted_bytes)
		sg_list_add(&channel->unsent, &waiter->grant, bulk_bytes);
	else
		sg_list_add_bulk(&channel->unsent, request, 0, bulk_bytes);
	waiter->begun = true;
	return 0;
}

/* As flush, but -ETIMEDOUT if the stream is full at the deadline. */
static int send_some(struct channel *channel, struct channel_waiter *waiter, uint64_t deadline)
{
	int err = waiter->begun ? 0 : begin_request(channel, waiter);
	/* If another caller has begun a request since, it has sent the rest of this one. */
	if (!err && waiter->id == channel->last_id)
		err = flush(channel);
	if (err != -EAGAIN || clock_now() < deadline)
		return err;
	if (waiter->begun)
		keep_unsent(channel);
	return -ETIMEDOUT;
}

/* ---- Calls ---- */

static void wait_on_stream(struct channel *channel, unsigned wanted, uint64_t deadline)
{
	channel->stream->transport->wait(channel->stream, wanted,
					 min_u64(deadline, clock_now() + RECHECK_INTERVAL));
}

/* The server reads no more while its replies have nowhere to go, so receive while waiting. */
static void await_room(struct channel *channel, uint64_t deadline)
{
	thread_will_sleep();
	pthread_mutex_lock(&channel->receiving);
	bool is_sleeper = !channel->has_sleeper;
	channel->has_sleeper = true;
	pthread_mutex_unlock(&channel->receiving);
	wait_on_stream(channel, WANT_SEND | (is_sleeper ? WANT_RECEIVE : 0), deadline);
	if (!is_sleeper)
		return;
	pthread_mutex_lock(&channel->receiving);
	channel->has_sleeper = false;
	receive_replies(channel, NULL);
	hand_off_receiving(channel);
	pthread_mutex_unlock(&channel->receiving);
}

static int send_request(struct channel *channel, struct channel_waiter *waiter, uint64_t deadline)
{
	for (;;) {
		pthread_mutex_lock(&channel->sending);
		int err = send_some(channel, waiter, deadline);
		pthread_mutex_unlock(&channel->sending);
		if (err != -EAGAIN)
			return err;
		await_room(channel, deadline);
	}
}

static int start_read(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	const struct transport *transport = channel->stream->transport;
	if (!transport->read_start)
		return -EOPNOTSUPP;
	if (call->read_count > RPC_READS_MAX)
		return -EMSGSIZE;
	struct remote_read *read = &waiter_of(call)->read;
	*read = (struct remote_read){ .ranges = call->reads,
				      .count = call->read_count,
				      .into = &call->reply };
	for (unsigned i = 0; i < read->count; i++) {
		if (!call->reads[i].bytes || call->reads[i].bytes > RPC_BULK_MAX)
			return -EMSGSIZE;
		read->bytes += call->reads[i].bytes;
	}
	if (read->bytes > min_u64(call->reply.bulk_bytes, RPC_BULK_MAX))
		return -EMSGSIZE;
	int err = transport->read_start(channel->stream, read, deadline);
	if (err == -EAGAIN)
		return -ETIMEDOUT;
	if (!err || err == -ENOBUFS)
		return err;
	channel_fail(channel, err);
	return -ENOTCONN;
}

static int finish_read(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	struct remote_read *read = &waiter_of(call)->read;
	int err = channel->stream->transport->read_finish(channel->stream, read, deadline);
	call->reply.head_bytes = 0;
	call->reply.bulk_bytes = err ? 0 : read->bytes;
	if (!err || err == -EAGAIN)
		return err ? -ETIMEDOUT : 0;
	channel_fail(channel, err);
	return -ECONNRESET;
}

/* Opens the last part of the room for a large reply to the peer, where the transport can. */
static void grant(struct channel *channel, struct channel_waiter *waiter)
{
	const struct transport *transport = channel->stream->transport;
	const struct rpc_message *reply = &waiter->call->reply;
	if (!transport->grant || waiter->call->request.bulk_bytes ||
	    reply->bulk_bytes < LARGE_REPLY_BYTES || reply->bulk_bytes > RPC_BULK_MAX)
		return;
	const struct iovec last = reply->part_count
					  ? reply->parts[reply->part_count - 1]
					  : (struct iovec){ reply->bulk, reply->bulk_bytes };
	struct rpc_remote remote;
	if (last.iov_len % FRAME_PAGE_BYTES ||
	    !transport->grant(channel->stream, last.iov_base, last.iov_len, &remote))
		return;
	waiter->granted_bytes = last.iov_len;
	waiter->grant =
		(struct frame_grant){ htole64(remote.address), htole32(remote.key),
				      htole32((uint32_t)(reply->bulk_bytes - last.iov_len)) };
}

/* Takes the memory back, and returns the call's result. */
static int withdraw(struct channel *channel, const struct channel_waiter *waiter, int result)
{
	if (!waiter->granted_bytes)
		return result;
	if (!channel->stream->transport->withdraw(channel->stream, le32toh(waiter->grant.key))) {
		channel_fail(channel, -ETIMEDOUT);
		return result ?: -ECONNRESET;
	}
	if (!result) {
		waiter->call->reply.bulk_bytes += waiter->placed_bytes;
		counter_add(channel->shared->counters, COUNTER_gets_placed,
			    waiter->placed_bytes / FRAME_PAGE_BYTES);
	}
	return result;
}

int channel_start(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	if (call->request.part_count > RPC_PARTS_MAX || call->reply.part_count > RPC_PARTS_MAX)
		return -EMSGSIZE;
	if (call->read_count)
		return start_read(channel, call, deadline);
	if (call->request.head_bytes > RPC_HEAD_MAX || call->request.bulk_bytes > RPC_BULK_MAX)
		return -EMSGSIZE;
	struct channel_waiter *waiter = waiter_of(call);
	*waiter = (struct channel_waiter){ .call = call, .result = PENDING };
	list_init(&waiter->link);

	grant(channel, waiter);
	int err = send_request(channel, waiter, deadline);
	if (!err)
		return 0;
	pthread_mutex_lock(&channel->receiving);
	abandon(channel, waiter);
	pthread_mutex_unlock(&channel->receiving);
	return withdraw(channel, waiter, err);
}

static bool try_receive(struct channel *channel, const struct channel_waiter *waiter)
{
	if (pthread_mutex_trylock(&channel->receiving))
		return false;
	bool progress = !channel->has_sleeper && receive_replies(channel, waiter);
	pthread_mutex_unlock(&channel->receiving);
	return progress;
}

static void poll_for_reply(struct channel *channel, const struct channel_waiter *waiter,
			   uint64_t deadline)
{
	uint64_t until = spin_begin(&channel->spin, clock_now());
	do {
		/* A long reply comes in pieces, and each is a reason to go on. */
		if (try_receive(channel, waiter) && until && waiter->result == PENDING) {
			spin_end(&channel->spin, until, true);
			until = spin_begin(&channel->spin, clock_now());
		}
	} while (waiter->result == PENDING && spin_again(min_u64(until, deadline)));
	spin_end(&channel->spin, until, waiter->result != PENDING);
}

static void sleep_for_reply(struct channel *channel, struct channel_waiter *waiter,
			    uint64_t deadline)
{
	if (clock_now() < deadline)
		thread_will_sleep();
	pthread_mutex_lock(&channel->receiving);
	while (waiter->result == PENDING) {
		bool last_look = channel->failure || clock_now() >= deadline;
		if (last_look || !channel->has_sleeper)
			receive_replies(channel, waiter);
		if (waiter->result != PENDING)
			break;
		if (last_look) {
			abandon(channel, waiter);
			waiter->result = channel->failure ? -ECONNRESET : -ETIMEDOUT;
			note_timeout(channel);
			break;
		}
		bool is_sleeper = !channel->has_sleeper;
		bool *sleeping = is_sleeper ? &channel->has_sleeper : &waiter->asleep;
		*sleeping = true;
		pthread_mutex_unlock(&channel->receiving);
		if (is_sleeper)
			wait_on_stream(channel, WANT_RECEIVE, deadline);
		else
			event_wait(&waiter->wakeup, deadline);
		pthread_mutex_lock(&channel->receiving);
		*sleeping = false;
	}
	hand_off_receiving(channel);
	pthread_mutex_unlock(&channel->receiving);
}

int channel_finish(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	if (call->read_count)
		return finish_read(channel, call, deadline);
	struct channel_waiter *waiter = waiter_of(call);
	/* Nobody is waiting for background work, so it is not worth a processor. */
	if (waiter->result == PENDING && call->lane == RPC_LANE_READS)
		poll_for_reply(channel, waiter, deadline);
	if (waiter->result == PENDING)
		sleep_for_reply(channel, waiter, deadline);
	return withdraw(channel, waiter, waiter->result);
}

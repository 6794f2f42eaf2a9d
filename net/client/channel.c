#include "net/client/channel.h"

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
 * That is rare, so rather than pay for a descriptor to wake it with, it looks up this often. */
#define NAP (5 * MILLISECOND)

/* Lives in rpc_call.opaque. */
struct __attribute__((may_alias)) waiter {
	struct list link; /* in `unanswered`, until its reply begins */
	struct rpc_call *call;
	uint32_t id;
	atomic_int
		result; /* once it is not PENDING, the caller may be gone unless it is `asleep` */
	bool asleep;	/* under `receiving` */
	struct event wakeup;
	struct remote_read read;
};

_Static_assert(sizeof(struct waiter) <= CALL_OWNER_WORD * sizeof(uint64_t), "it must fit");

struct channel {
	struct stream *stream;
	struct channel_commons *commons;
	atomic_int failure;
	struct spin spin;

	pthread_mutex_t sending;
	struct signer sealer;
	uint32_t last_id;
	uint8_t header[FRAME_HEADER_BYTES];
	struct iovec pieces[3];
	struct parts unsent; /* of request `last_id`; whoever wants to send next finishes it */
	void *backlog;	     /* holds those bytes if their caller has left */
	size_t backlog_bytes;

	pthread_mutex_t calls;
	struct list unanswered;
	uint64_t replies_due; /* abandoned calls included */

	pthread_mutex_t receiving;
	struct signer opener;
	bool has_sleeper, exhausted;
	uint64_t silent_since; /* when a call first timed out after the last reply; else 0 */
	struct waiter *target; /* whose bulk is arriving; NULL to discard it */
	int target_result;
	size_t bulk_left;
	size_t start, end; /* the unparsed part of the inbox */
	uint8_t inbox[];
};

static struct waiter *waiter_of(struct rpc_call *call)
{
	return (struct waiter *)call->opaque;
}

struct channel *channel_create(struct stream *stream, const struct frame_keys *keys,
			       struct channel_commons *commons)
{
	struct channel *channel = malloc(sizeof(*channel) + INBOX_BYTES);
	if (!channel)
		return NULL;
	*channel = (struct channel){ .commons = commons };
	pthread_mutex_init(&channel->sending, NULL);
	pthread_mutex_init(&channel->calls, NULL);
	pthread_mutex_init(&channel->receiving, NULL);
	list_init(&channel->unanswered);
	if (signer_init(&channel->sealer, keys->send) ||
	    signer_init(&channel->opener, keys->receive)) {
		channel_destroy(channel);
		return NULL;
	}
	channel->stream = stream;
	return channel;
}

static void free_backlog(struct channel *channel)
{
	channel->commons->backlog_bytes -= channel->backlog_bytes;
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
	signer_destroy(&channel->sealer);
	signer_destroy(&channel->opener);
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
	eventfd_write(channel->commons->alarm, 1);
}

int channel_failure(const struct channel *channel)
{
	return channel->failure;
}

/* ---- Receiving: all under `receiving` ---- */

static void deliver(struct channel *channel)
{
	struct waiter *waiter = channel->target;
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
		struct waiter *waiter = container_of(at, struct waiter, link);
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
	struct rpc_message *reply = &channel->target->call->reply;
	bool fits =
		frame->head_bytes <= reply->head_bytes && frame->bulk_bytes <= reply->bulk_bytes;
	channel->target_result = fits ? frame->error : -EMSGSIZE;
	if (channel->target_result) {
		deliver(channel);
		return;
	}
	if (frame->head_bytes)
		memcpy(reply->head, head, frame->head_bytes);
	reply->head_bytes = frame->head_bytes;
	reply->bulk_bytes = frame->bulk_bytes;
}

static uint8_t *bulk_position(const struct channel *channel)
{
	const struct rpc_message *reply = &channel->target->call->reply;
	return (uint8_t *)reply->bulk + reply->bulk_bytes - channel->bulk_left;
}

/* Leaves nothing whole in the inbox, where a sleeper would not notice it. */
static int parse(struct channel *channel)
{
	for (;;) {
		size_t bulk = min_u64(channel->bulk_left, channel->end - channel->start);
		if (bulk && channel->target)
			memcpy(bulk_position(channel), channel->inbox + channel->start, bulk);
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
		if (frame_peek(&channel->opener, header, &frame))
			return -EBADMSG;
		if (have < FRAME_HEADER_BYTES + frame.head_bytes)
			return 0;
		if (frame_open(&channel->opener, &frame, header) || claim(channel, frame.call))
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

	struct iovec pieces[2];
	struct parts room = { pieces, 0 };
	size_t direct = channel->target ? channel->bulk_left : 0;
	if (direct)
		parts_add(&room, bulk_position(channel), direct);
	/* After a large reply, another is likely: take only its header and head into the inbox. */
	size_t ahead = direct >= RECEIVE_BYTES ? 1024 : RECEIVE_BYTES;
	parts_add(&room, channel->inbox + channel->end, min_u64(INBOX_BYTES - channel->end, ahead));

	ssize_t received = channel->stream->transport->receive(channel->stream, pieces, room.count);
	if (received < 0)
		return (int)received;
	direct = min_u64(direct, (size_t)received);
	channel->bulk_left -= direct;
	channel->end += (size_t)received - direct;
	return parse(channel);
}

/* Receives until `waiter`, which may be NULL, is answered or nothing is left. True if any came. */
static bool pump(struct channel *channel, const struct waiter *waiter)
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

static void sleep_on_stream(struct channel *channel, unsigned wanted, uint64_t deadline)
{
	channel->has_sleeper = true;
	pthread_mutex_unlock(&channel->receiving);
	channel->stream->transport->wait(channel->stream, wanted,
					 min_u64(deadline, clock_now() + NAP));
	pthread_mutex_lock(&channel->receiving);
	channel->has_sleeper = false;
}

static void sleep_on_wakeup(struct channel *channel, struct waiter *waiter, uint64_t deadline)
{
	waiter->asleep = true;
	pthread_mutex_unlock(&channel->receiving);
	event_wait(&waiter->wakeup, deadline);
	pthread_mutex_lock(&channel->receiving);
	waiter->asleep = false;
}

static void pass_role(struct channel *channel)
{
	if (channel->has_sleeper)
		return;
	if (channel->target && channel->target->asleep) {
		event_signal(&channel->target->wakeup);
		return;
	}
	pthread_mutex_lock(&channel->calls);
	list_for_each (at, &channel->unanswered) {
		struct waiter *waiter = container_of(at, struct waiter, link);
		if (waiter->asleep) {
			event_signal(&waiter->wakeup);
			break;
		}
	}
	pthread_mutex_unlock(&channel->calls);
}

static void abandon(struct channel *channel, struct waiter *waiter)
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
	else if (now - channel->silent_since > channel->commons->silence_max)
		channel_fail(channel, -ETIMEDOUT);
}

/* ---- Sending: all under `sending` ---- */

/* The server reads no more while its replies have nowhere to go, so receive while waiting. */
static void await_room(struct channel *channel, uint64_t deadline)
{
	pthread_mutex_unlock(&channel->sending);
	thread_will_sleep();
	pthread_mutex_lock(&channel->receiving);
	bool receives = !channel->has_sleeper;
	if (receives) {
		sleep_on_stream(channel, WANT_SEND | WANT_RECEIVE, deadline);
		pump(channel, NULL);
		pass_role(channel);
	}
	pthread_mutex_unlock(&channel->receiving);
	if (!receives)
		channel->stream->transport->wait(channel->stream, WANT_SEND,
						 min_u64(deadline, clock_now() + NAP));
	pthread_mutex_lock(&channel->sending);
}

/* Sends what is unsent; or, given a waiter, only until its own request has gone. */
static int flush(struct channel *channel, const struct waiter *waiter, uint64_t deadline)
{
	while (!waiter || waiter->id == channel->last_id) {
		if (channel->failure)
			return -ENOTCONN;
		int err = parts_send(&channel->unsent, channel->stream);
		if (!err)
			break;
		if (err != -EAGAIN)
			channel_fail(channel, err);
		else if (clock_now() >= deadline)
			return -ETIMEDOUT;
		else
			await_room(channel, deadline);
	}
	return 0;
}

/* A frame that has been begun must be finished, but its caller is taking its buffers back. */
static void keep_unsent(struct channel *channel)
{
	size_t bytes = 0;
	for (unsigned i = 0; i < channel->unsent.count; i++)
		bytes += channel->unsent.next[i].iov_len;
	channel->backlog_bytes = bytes;
	if (atomic_fetch_add(&channel->commons->backlog_bytes, bytes) + bytes <= BACKLOG_BYTES_MAX)
		channel->backlog = malloc(max_u64(bytes, 1));
	if (!channel->backlog) {
		channel_fail(channel, -ETIMEDOUT);
		return;
	}
	uint8_t *at = channel->backlog;
	for (unsigned i = 0; i < channel->unsent.count; i++)
		at = mempcpy(at, channel->unsent.next[i].iov_base, channel->unsent.next[i].iov_len);
	channel->unsent = (struct parts){ channel->pieces, 0 };
	parts_add(&channel->unsent, channel->backlog, bytes);
}

static int send_request(struct channel *channel, struct waiter *waiter, uint64_t deadline)
{
	int err = flush(channel, NULL, deadline);
	if (err)
		return err;
	if (channel->backlog)
		free_backlog(channel);

	const struct rpc_message *request = &waiter->call->request;
	waiter->id = ++channel->last_id;
	const struct frame frame = { .call = waiter->id,
				     .type = waiter->call->type,
				     .head_bytes = request->head_bytes,
				     .bulk_bytes = request->bulk_bytes };
	err = frame_seal(&channel->sealer, &frame, request->head, channel->header);
	if (err) {
		channel_fail(channel, err);
		return -ENOTCONN;
	}
	pthread_mutex_lock(&channel->calls);
	list_append(&channel->unanswered, &waiter->link);
	channel->replies_due++;
	pthread_mutex_unlock(&channel->calls);

	channel->unsent = (struct parts){ channel->pieces, 0 };
	parts_add(&channel->unsent, channel->header, sizeof(channel->header));
	parts_add(&channel->unsent, request->head, request->head_bytes);
	parts_add(&channel->unsent, request->bulk, request->bulk_bytes);
	err = flush(channel, waiter, deadline);
	if (err == -ETIMEDOUT)
		keep_unsent(channel);
	return err;
}

/* ---- Calls ---- */

static int start_read(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	const struct transport *transport = channel->stream->transport;
	if (!transport->read_start)
		return -EOPNOTSUPP;
	if (call->read_count > RPC_READS_MAX)
		return -EMSGSIZE;
	struct remote_read *read = &waiter_of(call)->read;
	*read = (struct remote_read){ .stretches = call->reads,
				      .count = call->read_count,
				      .into = call->reply.bulk };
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

int channel_start(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	if (call->read_count)
		return start_read(channel, call, deadline);
	if (call->request.head_bytes > RPC_HEAD_MAX || call->request.bulk_bytes > RPC_BULK_MAX)
		return -EMSGSIZE;
	struct waiter *waiter = waiter_of(call);
	*waiter = (struct waiter){ .call = call, .result = PENDING };
	list_init(&waiter->link);

	pthread_mutex_lock(&channel->sending);
	int err = send_request(channel, waiter, deadline);
	pthread_mutex_unlock(&channel->sending);
	if (err) {
		pthread_mutex_lock(&channel->receiving);
		abandon(channel, waiter);
		pthread_mutex_unlock(&channel->receiving);
	}
	return err;
}

static bool try_pump(struct channel *channel, const struct waiter *waiter)
{
	if (pthread_mutex_trylock(&channel->receiving))
		return false;
	bool progress = !channel->has_sleeper && pump(channel, waiter);
	pthread_mutex_unlock(&channel->receiving);
	return progress;
}

static void poll_for_reply(struct channel *channel, const struct waiter *waiter, uint64_t deadline)
{
	uint64_t until = spin_begin(&channel->spin, clock_now());
	do {
		/* A long reply comes in pieces, and each is a reason to go on. */
		if (try_pump(channel, waiter) && until && waiter->result == PENDING) {
			spin_end(&channel->spin, until, true);
			until = spin_begin(&channel->spin, clock_now());
		}
	} while (waiter->result == PENDING && spin_again(min_u64(until, deadline)));
	spin_end(&channel->spin, until, waiter->result != PENDING);
}

static void sleep_for_reply(struct channel *channel, struct waiter *waiter, uint64_t deadline)
{
	if (clock_now() < deadline)
		thread_will_sleep();
	pthread_mutex_lock(&channel->receiving);
	while (waiter->result == PENDING) {
		bool last_look = channel->failure || clock_now() >= deadline;
		if (last_look || !channel->has_sleeper)
			pump(channel, waiter);
		if (waiter->result != PENDING)
			break;
		if (last_look) {
			abandon(channel, waiter);
			waiter->result = channel->failure ? -ECONNRESET : -ETIMEDOUT;
			note_timeout(channel);
		} else if (channel->has_sleeper) {
			sleep_on_wakeup(channel, waiter, deadline);
		} else {
			sleep_on_stream(channel, WANT_RECEIVE, deadline);
		}
	}
	pass_role(channel);
	pthread_mutex_unlock(&channel->receiving);
}

int channel_finish(struct channel *channel, struct rpc_call *call, uint64_t deadline)
{
	if (call->read_count)
		return finish_read(channel, call, deadline);
	struct waiter *waiter = waiter_of(call);
	/* Nobody is waiting for background work, so it is not worth a processor. */
	if (waiter->result == PENDING && call->lane == RPC_LANE_READS)
		poll_for_reply(channel, waiter, deadline);
	if (waiter->result == PENDING)
		sleep_for_reply(channel, waiter, deadline);
	return waiter->result;
}

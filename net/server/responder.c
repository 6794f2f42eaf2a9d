#include "net/server/responder.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "net/transport/sg_list.h"

/* A batch takes another reply only while it has room for the largest. One in parts, or one that
 * answers a grant, is its last. */
enum { BATCH_REPLIES = 32, BATCH_HEAD_BYTES = 8 * 1024, BATCH_BULK_BYTES = 64 * 1024 };
enum { STREAM_BULK_BYTES = 192 * 1024 }; /* more than the kernel asks for at a fault */
enum { ALIGNMENT = 8 };			 /* of the heads that the service sees */

struct request_buffer {
	size_t start, end;
	uint8_t bytes[FRAME_BYTES_MAX];
};

struct reply_batch {
	struct sg_list unsent;
	struct iovec iov[2 * BATCH_REPLIES + RPC_PARTS_MAX];
	struct rpc_message borrowed; /* the reply in parts, until it is released */
	size_t count, head_bytes, bulk_bytes;
	bool answers_grant;
	_Alignas(ALIGNMENT) uint8_t heads[BATCH_HEAD_BYTES + FRAME_HEADER_BYTES + RPC_HEAD_MAX];
	_Alignas(ALIGNMENT) uint8_t bulks[BATCH_BULK_BYTES + RPC_BULK_MAX];
	/* For what the stream would not take of a batch with parts. Mostly it is never touched. */
	uint8_t spill[BATCH_HEAD_BYTES + BATCH_BULK_BYTES + FRAME_BYTES_MAX];
};

static void *take_buffer(struct buffer_stack *stack, size_t bytes)
{
	return stack->count ? stack->at[--stack->count] : malloc(bytes);
}

static void return_buffer(struct buffer_stack *stack, void *buffer)
{
	if (stack->count < BUFFERS_CACHED)
		stack->at[stack->count++] = buffer;
	else
		free(buffer);
}

void buffer_cache_destroy(struct buffer_cache *buffers)
{
	while (buffers->requests.count)
		free(buffers->requests.at[--buffers->requests.count]);
	while (buffers->replies.count)
		free(buffers->replies.at[--buffers->replies.count]);
}

int responder_init(struct responder *responder, struct stream *stream,
		   const struct handshake *handshake)
{
	*responder = (struct responder){
		.peer = { .client = { .name = responder->name,
				      .exposer = handshake->lane == RPC_LANE_BULK
							 ? NULL
							 : stream->transport->exposer },
			  .stream = stream },
	};
	memcpy(responder->peer.client.id, handshake->client_id, RPC_CLIENT_ID_BYTES);
	memcpy(responder->name, handshake->name, sizeof(responder->name));
	int err = signer_init(&responder->receive_signer, handshake->keys.receive);
	err = err ?: signer_init(&responder->send_signer, handshake->keys.send);
	if (err)
		responder_destroy(responder);
	return err;
}

void responder_destroy(struct responder *responder)
{
	signer_destroy(&responder->receive_signer);
	signer_destroy(&responder->send_signer);
	free(responder->requests);
	free(responder->replies);
}

unsigned responder_wants(const struct responder *responder)
{
	return responder->replies ? WANT_SEND : WANT_RECEIVE;
}

static size_t frame_bytes(const struct frame *frame)
{
	return FRAME_HEADER_BYTES + frame->head_bytes + frame->bulk_bytes;
}

/* 0 if the next request has arrived whole, -EAGAIN if it has not, or -EBADMSG. */
static int peek(const struct responder *responder, struct frame *frame)
{
	const struct request_buffer *requests = responder->requests;
	if (!requests || requests->end - requests->start < FRAME_HEADER_BYTES)
		return -EAGAIN;
	if (frame_peek(&responder->receive_signer, requests->bytes + requests->start, frame))
		return -EBADMSG;
	return requests->end - requests->start < frame_bytes(frame) ? -EAGAIN : 0;
}

static int receive(struct responder *responder, struct buffer_cache *buffers)
{
	struct request_buffer *requests = responder->requests;
	if (!requests) {
		requests = responder->requests = take_buffer(&buffers->requests, sizeof(*requests));
		if (!requests)
			return -ENOMEM;
		requests->start = requests->end = 0;
	} else if (requests->start) {
		requests->end -= requests->start;
		memmove(requests->bytes, requests->bytes + requests->start, requests->end);
		requests->start = 0;
	}

	/* Stopping at the end of a long request saves moving the start of the next. */
	struct frame frame;
	size_t limit = sizeof(requests->bytes);
	if (requests->end >= FRAME_HEADER_BYTES &&
	    !frame_peek(&responder->receive_signer, requests->bytes, &frame))
		limit = frame_bytes(&frame);
	struct stream *stream = responder->peer.stream;
	const struct iovec room = { requests->bytes + requests->end, limit - requests->end };
	ssize_t received = stream->transport->receive(stream, &room, 1);
	if (received < 0)
		return (int)received;
	requests->end += (size_t)received;
	return 0;
}

static int take_request(struct responder *responder, const struct frame *frame,
			struct rpc_message *request)
{
	uint8_t *header = responder->requests->bytes + responder->requests->start;
	if (frame_open(&responder->receive_signer, frame, header))
		return -EBADMSG;
	responder->requests->start += frame_bytes(frame);

	uint8_t *head = header + FRAME_HEADER_BYTES;
	size_t skew = (uintptr_t)head % ALIGNMENT;
	if (skew)
		memmove(head - skew, head, frame->head_bytes);
	*request = (struct rpc_message){ .head = head - skew,
					 .bulk = head + frame->head_bytes,
					 .head_bytes = frame->head_bytes,
					 .bulk_bytes = frame->bulk_bytes };
	return 0;
}

static size_t aligned(size_t bytes)
{
	return (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
}

static int take_grant(const struct stream *stream, struct rpc_message *request,
		      struct frame_grant *grant)
{
	if (!stream->transport->place || request->bulk_bytes != sizeof(*grant))
		return -EBADMSG;
	memcpy(grant, request->bulk, sizeof(*grant));
	request->bulk_bytes = 0;
	return 0;
}

/* Places the end of the reply's bulk if it can, and has the frame say so. */
static void place(struct stream *stream, const struct frame_grant *grant, size_t granted_bytes,
		  const struct rpc_message *reply, struct frame *frame)
{
	const struct rpc_remote target = { le64toh(grant->address), le32toh(grant->key),
					   (uint32_t)granted_bytes };
	size_t offset = min_u64(le32toh(grant->offset), frame->bulk_bytes);
	size_t bytes = frame->bulk_bytes - offset;
	if (bytes > granted_bytes || bytes % FRAME_PAGE_BYTES)
		bytes = 0;
	struct iovec parts[RPC_PARTS_MAX];
	unsigned count = rpc_bulk_range(reply, offset, bytes, parts);
	enum placement placement = stream->transport->place(stream, &target, parts, count);
	frame->placed_bytes = placement ? bytes : 0;
	frame->bulk_bytes -= frame->placed_bytes;
	frame->unheld = placement == PLACED_UNHELD;
}

static int answer(struct responder *responder, const struct rpc_service *service,
		  const struct frame *asked)
{
	struct rpc_message request;
	struct frame_grant grant = { 0 };
	int err = take_request(responder, asked, &request);
	if (!err && asked->placed_bytes)
		err = take_grant(responder->peer.stream, &request, &grant);
	if (err)
		return err;

	struct reply_batch *replies = responder->replies;
	uint8_t *header = replies->heads + replies->head_bytes;
	struct rpc_message reply = { .head = header + FRAME_HEADER_BYTES,
				     .bulk = replies->bulks + replies->bulk_bytes };
	struct frame frame = { .call = asked->call, .type = asked->type, .error = -EOPNOTSUPP };
	if (asked->type)
		frame.error = service->serve(service->self, &responder->peer.client, asked->type,
					     &request, &reply);
	if (!frame.error) {
		frame.head_bytes = reply.head_bytes;
		frame.bulk_bytes = reply.bulk_bytes;
		replies->borrowed = reply;
	}
	responder->streaming = frame.bulk_bytes >= STREAM_BULK_BYTES;
	replies->answers_grant = asked->placed_bytes;
	if (replies->answers_grant)
		place(responder->peer.stream, &grant, asked->placed_bytes, &reply, &frame);
	sg_list_add(&replies->unsent, header, FRAME_HEADER_BYTES + frame.head_bytes);
	sg_list_add_bulk(&replies->unsent, &reply, 0, frame.bulk_bytes);
	replies->head_bytes += FRAME_HEADER_BYTES + aligned(frame.head_bytes);
	replies->bulk_bytes += aligned(frame.bulk_bytes);
	replies->count++;
	return frame_seal(&responder->send_signer, &frame, reply.head, header);
}

static bool has_room(const struct reply_batch *replies)
{
	return replies->count < BATCH_REPLIES && replies->head_bytes <= BATCH_HEAD_BYTES &&
	       replies->bulk_bytes <= BATCH_BULK_BYTES && !replies->borrowed.part_count &&
	       !replies->answers_grant;
}

static void release(struct reply_batch *replies, const struct rpc_service *service)
{
	if (replies->borrowed.part_count)
		service->release(service->self, &replies->borrowed);
	replies->borrowed.part_count = 0;
}

/* `frame` is the first request's. */
static int answer_batch(struct responder *responder, const struct rpc_service *service,
			struct buffer_cache *buffers, struct frame *frame)
{
	struct reply_batch *replies = take_buffer(&buffers->replies, sizeof(*replies));
	if (!replies)
		return -ENOMEM;
	replies->unsent = (struct sg_list){ replies->iov, 0 };
	replies->count = replies->head_bytes = replies->bulk_bytes = 0;
	replies->borrowed.part_count = 0;
	responder->replies = replies;
	int err;
	do
		err = answer(responder, service, frame);
	while (!err && has_room(replies) && !peek(responder, frame));
	if (err)
		release(replies, service);
	return err;
}

static int flush(struct responder *responder, const struct rpc_service *service,
		 struct buffer_cache *buffers)
{
	struct reply_batch *replies = responder->replies;
	int err = sg_list_send(&replies->unsent, responder->peer.stream);
	if (err == -EAGAIN && replies->borrowed.part_count)
		sg_list_move(&replies->unsent, replies->spill);
	release(replies, service);
	if (!err) {
		return_buffer(&buffers->replies, replies);
		responder->replies = NULL;
	}
	return err;
}

static int take_turn(struct responder *responder, const struct rpc_service *service,
		     struct buffer_cache *buffers)
{
	struct frame frame;
	bool was_stuck = responder->replies;
	if (!was_stuck) {
		int err = peek(responder, &frame);
		if (err == -EAGAIN) {
			err = receive(responder, buffers);
			if (err == -EAGAIN)
				return TURN_IDLE;
			if (!err)
				err = peek(responder, &frame);
		}
		if (!err)
			err = answer_batch(responder, service, buffers, &frame);
		if (err)
			return err == -EAGAIN ? TURN_WORKED : err;
	}
	int err = flush(responder, service, buffers);
	if (err == -EAGAIN)
		return was_stuck ? TURN_IDLE : TURN_WORKED;
	if (err)
		return err;
	return peek(responder, &frame) == -EAGAIN ? TURN_WORKED : TURN_MORE;
}

int responder_turn(struct responder *responder, const struct rpc_service *service,
		   struct buffer_cache *buffers)
{
	int turn = take_turn(responder, service, buffers);
	if (responder->requests && responder->requests->start == responder->requests->end) {
		return_buffer(&buffers->requests, responder->requests);
		responder->requests = NULL;
	}
	return turn;
}

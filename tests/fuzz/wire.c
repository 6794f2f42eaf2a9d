/* Fuzzes what a node reads from the network: both ends of the handshake, and frames both ways.
 *
 * Random bytes never pass a tag, so for frames the input is a script: it has genuine frames sealed,
 * damages the result, and picks how it arrives. Whatever is then delivered must have the head that
 * was sealed at that position in the order, and an undamaged stream must be delivered whole. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "net/client/channel.h"
#include "net/server/responder.h"

#define require(condition) ((condition) ? (void)0 : abort())

enum { FRAMES_MAX = 8, CALLER_BYTES = 20000 };

struct script {
	const uint8_t *next, *end;
};

/* A stream that gives out `bytes` in pieces, and takes whatever is sent in pieces too. */
struct tape {
	struct stream stream;
	const uint8_t *bytes;
	size_t at, size, piece;
	bool stall;
};

struct traffic {
	struct frame frames[FRAMES_MAX];
	unsigned count, delivered;
	bool damaged;
	size_t size;
	uint8_t bytes[(FRAMES_MAX + 1) * FRAME_BYTES_MAX];
};

static const struct frame_keys keys = { .send = { 1 }, .receive = { 2 } };

static size_t draw(struct script *script, unsigned bytes)
{
	size_t value = 0;
	while (bytes-- && script->next < script->end)
		value = value << 8 | *script->next++;
	return value;
}

static ssize_t tape_receive(struct stream *stream, const struct iovec *parts, unsigned count)
{
	struct tape *tape = container_of(stream, struct tape, stream);
	tape->stall = !tape->stall;
	if (tape->stall)
		return -EAGAIN;
	if (tape->at == tape->size)
		return -ECONNRESET;
	size_t left = min_u64(tape->piece, tape->size - tape->at), total = 0;
	for (unsigned i = 0; i < count && total < left; i++) {
		require(parts[i].iov_len > 0);
		size_t bytes = min_u64(parts[i].iov_len, left - total);
		memcpy(parts[i].iov_base, tape->bytes + tape->at + total, bytes);
		total += bytes;
	}
	tape->at += total;
	return (ssize_t)total;
}

static ssize_t tape_send(struct stream *stream, const struct iovec *parts, unsigned count)
{
	struct tape *tape = container_of(stream, struct tape, stream);
	require(count > 0 && parts->iov_len > 0);
	if (parts->iov_len <= sizeof(struct handshake_hello))
		return (ssize_t)parts->iov_len;
	tape->stall = !tape->stall;
	return tape->stall ? -EAGAIN : (ssize_t)min_u64(parts->iov_len, 64 * tape->piece);
}

static void tape_ignore(struct stream *stream)
{
	(void)stream;
}

static void tape_wait(struct stream *stream, unsigned wanted, uint64_t deadline)
{
	(void)stream, (void)wanted, (void)deadline;
}

static const struct transport tape_transport = { .send = tape_send,
						 .receive = tape_receive,
						 .wait = tape_wait,
						 .shutdown = tape_ignore,
						 .close = tape_ignore };

static struct tape tape_of(const uint8_t *bytes, size_t size, size_t piece)
{
	return (struct tape){ .stream.transport = &tape_transport,
			      .bytes = bytes,
			      .size = size,
			      .piece = max_u64(piece + 1, size / 500) };
}

static void fuzz_handshake(struct script *script, bool client)
{
	static struct net_identity identity;
	static const struct net_secret secret = { "a secret of some length", 23 };
	if (!identity.name[0])
		require(!identity_init(&identity, "fuzzed") &&
			!identity_set_secrets(&identity, &secret, 1));
	size_t piece = draw(script, 1);
	struct tape tape = tape_of(script->next, (size_t)(script->end - script->next), piece);
	struct handshake handshake;
	if (client)
		require(!handshake_start_client(&handshake, &identity, "peer", RPC_LANE_READS,
						&tape.stream));
	else
		handshake_start_server(&handshake, &identity);
	int err;
	do
		err = handshake_step(&handshake, &tape.stream);
	while (err == -EAGAIN);
	require(err == -ECONNRESET || handshake_refused(err));
	require(strlen(handshake.name) <= NET_NAME_MAX);
}

static size_t draw_size(struct script *script, size_t most)
{
	size_t kind = draw(script, 1);
	if (kind < 240)
		return kind;
	return kind < 254 ? draw(script, 3) % (most + 1) : most + kind - 254;
}

static void damage(struct traffic *traffic, struct script *script)
{
	size_t kind = draw(script, 1) % 4, at = draw(script, 3) % traffic->size;
	size_t length = min_u64(1 + draw(script, 2), traffic->size - at);
	traffic->damaged = true;
	if (kind == 0) {
		traffic->bytes[at] ^= (uint8_t)length;
	} else if (kind == 1) {
		traffic->size = at + 1;
	} else if (kind == 2 && length < traffic->size) {
		traffic->size -= length;
		memmove(traffic->bytes + at, traffic->bytes + at + length, traffic->size - at);
	} else {
		memmove(traffic->bytes + at + length, traffic->bytes + at, traffic->size - at);
		traffic->size += length;
	}
}

/* Frame N is call N + 1, and its head and bulk are all that byte. */
static void record(struct traffic *traffic, struct script *script)
{
	struct signer signer;
	require(!signer_init(&signer, keys.receive));
	traffic->count = 1 + (unsigned)draw(script, 1) % FRAMES_MAX;
	traffic->size = traffic->delivered = 0;
	traffic->damaged = false;
	for (unsigned i = 0; i < traffic->count; i++) {
		struct frame *frame = &traffic->frames[i];
		*frame = (struct frame){ .call = i + 1, .type = 1 };
		frame->head_bytes = draw_size(script, RPC_HEAD_MAX);
		frame->bulk_bytes = draw_size(script, RPC_BULK_MAX);
		traffic->damaged |=
			frame->head_bytes > RPC_HEAD_MAX || frame->bulk_bytes > RPC_BULK_MAX;
		uint8_t *header = traffic->bytes + traffic->size;
		memset(header + FRAME_HEADER_BYTES, (int)i + 1,
		       frame->head_bytes + frame->bulk_bytes);
		require(!frame_seal(&signer, frame, header + FRAME_HEADER_BYTES, header));
		traffic->size += FRAME_HEADER_BYTES + frame->head_bytes + frame->bulk_bytes;
	}
	signer_destroy(&signer);
	for (size_t times = draw(script, 1) % 4; times; times--)
		damage(traffic, script);
}

static bool is_all(const uint8_t *bytes, size_t size, unsigned value)
{
	return !size || (bytes[0] == value && !memcmp(bytes, bytes + 1, size - 1));
}

static void judge(const struct traffic *traffic, unsigned position,
		  const struct rpc_message *message)
{
	require(position < traffic->count);
	require(message->head_bytes == traffic->frames[position].head_bytes);
	require(message->bulk_bytes == traffic->frames[position].bulk_bytes);
	require(is_all(message->head, message->head_bytes, position + 1));
	require(traffic->damaged || is_all(message->bulk, message->bulk_bytes, position + 1));
}

static int echo(void *self, const struct rpc_client *client, uint16_t type,
		const struct rpc_message *request, struct rpc_message *reply)
{
	struct traffic *traffic = self;
	require(client && type == 1);
	judge(traffic, traffic->delivered++, request);
	memcpy(reply->head, request->head, reply->head_bytes = request->head_bytes);
	memcpy(reply->bulk, request->bulk, reply->bulk_bytes = request->bulk_bytes);
	return 0;
}

static void fuzz_requests(struct traffic *traffic, struct tape *tape)
{
	static struct buffer_cache buffers;
	const struct rpc_service service = { .serve = echo, .self = traffic };
	struct responder responder;
	require(!responder_init(&responder, &tape->stream, &(struct handshake){ .keys = keys }));
	while (responder_turn(&responder, &service, &buffers) >= 0) {
	}
	responder_destroy(&responder);
	require(traffic->damaged || traffic->delivered == traffic->count);
}

/* Call N gives up at its first look if bit N of `hasty` is set. */
static void fuzz_replies(const struct traffic *traffic, struct tape *tape, size_t hasty)
{
	struct channel_shared shared = { .wake_fd = -1, .silence_max = UINT64_MAX };
	struct channel *channel = channel_create(&tape->stream, &keys, &shared);
	struct rpc_call calls[FRAMES_MAX];
	require(channel);
	for (unsigned i = 0; i < traffic->count; i++) {
		calls[i] =
			(struct rpc_call){ .lane = RPC_LANE_BACKGROUND,
					   .reply = { malloc(CALLER_BYTES), malloc(CALLER_BYTES),
						      CALLER_BYTES, .bulk_bytes = CALLER_BYTES } };
		require(!channel_start(channel, &calls[i], UINT64_MAX));
	}
	for (unsigned i = 0; i < traffic->count; i++) {
		const struct frame *frame = &traffic->frames[i];
		bool fits = frame->head_bytes <= CALLER_BYTES && frame->bulk_bytes <= CALLER_BYTES;
		int err = channel_finish(channel, &calls[i], hasty >> i & 1 ? 0 : UINT64_MAX);
		if (!err)
			judge(traffic, i, &calls[i].reply);
		require(traffic->damaged || hasty >> i & 1 || err == (fits ? 0 : -EMSGSIZE));
		free(calls[i].reply.head);
		free(calls[i].reply.bulk);
	}
	channel_destroy(channel);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static struct traffic traffic;
	if (!size)
		return 0;
	struct script script = { data, data + size };
	size_t target = draw(&script, 1) % 4;
	if (target < 2) {
		fuzz_handshake(&script, target == 1);
		return 0;
	}
	size_t piece = draw(&script, 2), hasty = draw(&script, 1);
	record(&traffic, &script);
	struct tape tape = tape_of(traffic.bytes, traffic.size, piece);
	if (target == 2)
		fuzz_requests(&traffic, &tape);
	else
		fuzz_replies(&traffic, &tape, hasty);
	return 0;
}

#include "net/protocol/handshake.h"

#include <endian.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/util.h"
#include "crypto/hkdf.h"
#include "crypto/random.h"

_Static_assert(sizeof(struct handshake_transcript) == 2 * 128 + 2 * 48, "it has no padding");

enum handshake_verdict { VERDICT_WELCOME, VERDICT_WRONG_SECRET, VERDICT_FULL };

/* They differ, so that a connection that loops back to itself gets nowhere. */
static const uint8_t hello_magic[8] = { 'l', 'e', 'n', 'd', 'f', 's', '?', '\n' };
static const uint8_t challenge_magic[8] = { 'l', 'e', 'n', 'd', 'f', 's', '!', '\n' };

struct derived_keys {
	uint8_t to_server[FRAME_KEY_BYTES], to_client[FRAME_KEY_BYTES];
	uint8_t mask[RPC_CLIENT_ID_BYTES];
};

/* Held only to copy or search an identity's secrets. */
static pthread_mutex_t secrets_lock = PTHREAD_MUTEX_INITIALIZER;

static void copy_secrets(struct secret_digests *to, const struct secret_digests *from)
{
	pthread_mutex_lock(&secrets_lock);
	*to = *from;
	pthread_mutex_unlock(&secrets_lock);
}

int identity_set_secrets(struct net_identity *identity, const struct net_secret *secrets,
			 unsigned count)
{
	static const char salt[] = "lendfs wire secret";
	struct secret_digests digests = { .count = count };
	bool done = true;
	for (unsigned i = 0; done && i < count; i++)
		done = digest_hmac(salt, sizeof(salt) - 1, secrets[i].bytes, secrets[i].size,
				   digests.each[i]);
	if (done)
		copy_secrets(&identity->secrets, &digests);
	explicit_bzero(&digests, sizeof(digests));
	return done ? 0 : -ENOMEM;
}

int identity_init(struct net_identity *identity, const char *name)
{
	*identity = (struct net_identity){ 0 };
	snprintf(identity->name, sizeof(identity->name), "%s", name);
	return random_fill(identity->seed, sizeof(identity->seed)) ? 0 : -EIO;
}

static uint64_t id_of(const uint8_t digest[DIGEST_BYTES])
{
	uint64_t id;
	memcpy(&id, digest, sizeof(id));
	return id;
}

bool identity_accepts(const struct net_identity *identity, uint64_t id)
{
	bool accepts = false;
	pthread_mutex_lock(&secrets_lock);
	for (unsigned i = 0; i < identity->secrets.count; i++)
		accepts |= id_of(identity->secrets.each[i]) == id;
	pthread_mutex_unlock(&secrets_lock);
	return accepts;
}

static const uint8_t *secret_of(const struct handshake *handshake)
{
	return handshake->secrets.each[handshake->secret];
}

uint64_t handshake_secret_id(const struct handshake *handshake)
{
	return id_of(secret_of(handshake));
}

/* Each proof covers all that precedes it, so the two have different lengths and neither can stand
 * in for the other. */
static int digest_before(const struct handshake *handshake, const uint8_t *field,
			 uint8_t out[DIGEST_BYTES])
{
	const uint8_t *start = (const uint8_t *)&handshake->transcript;
	if (handshake->secret >= handshake->secrets.count)
		return -EKEYREJECTED;
	size_t bytes = (size_t)(field - start);
	return digest_hmac(secret_of(handshake), DIGEST_BYTES, start, bytes, out) ? 0 : -ENOMEM;
}

static int verify(const struct handshake *handshake, const uint8_t *field)
{
	uint8_t expected[DIGEST_BYTES];
	int err = digest_before(handshake, field, expected);
	return err ?: digest_equal(expected, field, DIGEST_BYTES) ? 0 : -EKEYREJECTED;
}

/* Sets the keys, and masks the client's id or unmasks it. */
static int take_keys(struct handshake *handshake, bool client)
{
	struct derived_keys derived;
	if (!hkdf(secret_of(handshake), DIGEST_BYTES, &handshake->transcript,
		  offsetof(struct handshake_transcript, proof), "lendfs wire keys", &derived,
		  sizeof(derived)))
		return -ENOMEM;
	memcpy(handshake->keys.send, client ? derived.to_server : derived.to_client,
	       FRAME_KEY_BYTES);
	memcpy(handshake->keys.receive, client ? derived.to_client : derived.to_server,
	       FRAME_KEY_BYTES);
	uint8_t *masked = handshake->transcript.proof.masked_id;
	for (size_t i = 0; i < RPC_CLIENT_ID_BYTES; i++) {
		if (client)
			masked[i] = handshake->client_id[i] ^ derived.mask[i];
		else
			handshake->client_id[i] = masked[i] ^ derived.mask[i];
	}
	explicit_bzero(&derived, sizeof(derived));
	return 0;
}

/* A new stream always has room for these few bytes. */
static int send_message(struct stream *stream, void *message, size_t bytes)
{
	const struct iovec iov = { message, bytes };
	ssize_t sent = stream->transport->send(stream, &iov, 1);
	if (sent == (ssize_t)bytes)
		return 0;
	return sent >= 0 || sent == -EAGAIN ? -ENOBUFS : (int)sent;
}

static int receive_message(struct handshake *handshake, struct stream *stream, void *message,
			   size_t bytes, const uint8_t *magic)
{
	while (handshake->received < bytes) {
		const struct iovec iov = { (char *)message + handshake->received,
					   bytes - handshake->received };
		ssize_t received = stream->transport->receive(stream, &iov, 1);
		if (received < 0)
			return (int)received;
		handshake->received += (size_t)received;
		if (magic &&
		    memcmp(message, magic, min_u64(handshake->received, sizeof(hello_magic))) != 0)
			return -EPROTO;
	}
	handshake->received = 0;
	return 0;
}

static int send_hello(struct handshake *handshake, struct stream *stream,
		      struct handshake_hello *hello, const uint8_t *magic)
{
	memcpy(hello->magic, magic, sizeof(hello->magic));
	hello->version = hello->version_again = htole16(WIRE_VERSION);
	hello->features = htole32(handshake->self->features);
	if (!random_fill(hello->nonce, sizeof(hello->nonce)))
		return -EIO;
	return send_message(stream, hello, sizeof(*hello));
}

static int take_hello(struct handshake *handshake, const struct handshake_hello *hello)
{
	handshake->version = le16toh(hello->version);
	handshake->features = le32toh(hello->features);
	memcpy(handshake->name, hello->name, NET_NAME_MAX);
	return handshake->version == WIRE_VERSION ? 0 : -EPROTONOSUPPORT;
}

int handshake_start_client(struct handshake *handshake, const struct net_identity *self,
			   const char *server, enum rpc_lane lane, struct stream *stream)
{
	*handshake = (struct handshake){ .self = self, .stage = AWAIT_CHALLENGE, .lane = lane };
	copy_secrets(&handshake->secrets, &self->secrets);

	/* Nothing that the server says goes into the id, or it could ask for another server's. */
	uint8_t id[DIGEST_BYTES];
	if (!digest_hmac(self->seed, sizeof(self->seed), server, strlen(server), id))
		return -ENOMEM;
	memcpy(handshake->client_id, id, RPC_CLIENT_ID_BYTES);

	struct handshake_hello *hello = &handshake->transcript.hello;
	hello->lane = (uint8_t)lane;
	memcpy(hello->name, self->name, sizeof(hello->name));
	return send_hello(handshake, stream, hello, hello_magic);
}

void handshake_start_server(struct handshake *handshake, const struct net_identity *self)
{
	*handshake = (struct handshake){ .self = self, .stage = AWAIT_HELLO };
	copy_secrets(&handshake->secrets, &self->secrets);
}

static int on_hello(struct handshake *handshake, struct stream *stream)
{
	struct handshake_transcript *transcript = &handshake->transcript;
	int err = receive_message(handshake, stream, &transcript->hello,
				  sizeof(struct handshake_hello), hello_magic);
	/* Whatever its version, so that the client can say what is wrong. */
	if (!err)
		err = send_hello(handshake, stream, &transcript->challenge, challenge_magic);
	if (!err)
		err = take_hello(handshake, &transcript->hello);
	if (err)
		return err;
	handshake->lane = transcript->hello.lane < LANE_KINDS
				  ? (enum rpc_lane)transcript->hello.lane
				  : RPC_LANE_BACKGROUND;
	handshake->stage = AWAIT_PROOF;
	return -EAGAIN;
}

static int on_challenge(struct handshake *handshake, struct stream *stream)
{
	struct handshake_transcript *transcript = &handshake->transcript;
	int err = receive_message(handshake, stream, &transcript->challenge,
				  sizeof(struct handshake_hello), challenge_magic);
	if (!err)
		err = take_hello(handshake, &transcript->challenge);
	if (!err)
		err = take_keys(handshake, true);
	if (!err)
		err = digest_before(handshake, transcript->proof.digest, transcript->proof.digest);
	if (!err)
		err = send_message(stream, &transcript->proof, sizeof(transcript->proof));
	if (err)
		return err;
	handshake->stage = AWAIT_VERDICT;
	return -EAGAIN;
}

static int on_proof(struct handshake *handshake, struct stream *stream)
{
	struct handshake_transcript *transcript = &handshake->transcript;
	int err = receive_message(handshake, stream, &transcript->proof, sizeof(transcript->proof),
				  NULL);
	if (err)
		return err;
	err = verify(handshake, transcript->proof.digest);
	while (err == -EKEYREJECTED && handshake->secret + 1 < handshake->secrets.count) {
		handshake->secret++;
		err = verify(handshake, transcript->proof.digest);
	}
	if (err == -EKEYREJECTED) {
		transcript->verdict.status = VERDICT_WRONG_SECRET;
		send_message(stream, &transcript->verdict, sizeof(transcript->verdict));
	}
	return err ? err : take_keys(handshake, false);
}

static int on_verdict(struct handshake *handshake, struct stream *stream)
{
	struct handshake_transcript *transcript = &handshake->transcript;
	int err = receive_message(handshake, stream, &transcript->verdict,
				  sizeof(transcript->verdict), NULL);
	if (!err)
		err = verify(handshake, transcript->verdict.digest);
	if (err)
		return err;
	return transcript->verdict.status == VERDICT_WELCOME ? 0 : -EBUSY;
}

static int take_message(struct handshake *handshake, struct stream *stream)
{
	switch (handshake->stage) {
	case AWAIT_HELLO:
		return on_hello(handshake, stream);
	case AWAIT_CHALLENGE:
		return on_challenge(handshake, stream);
	case AWAIT_PROOF:
		return on_proof(handshake, stream);
	default:
		return on_verdict(handshake, stream);
	}
}

int handshake_step(struct handshake *handshake, struct stream *stream)
{
	int err;
	do
		err = take_message(handshake, stream);
	while (err == -EAGAIN && !stream_arm(stream, WANT_RECEIVE));
	return err;
}

int handshake_conclude(struct handshake *handshake, struct stream *stream, bool has_room)
{
	struct handshake_transcript *transcript = &handshake->transcript;
	transcript->verdict.status = has_room ? VERDICT_WELCOME : VERDICT_FULL;
	int err = digest_before(handshake, transcript->verdict.digest, transcript->verdict.digest);
	return err ? err : send_message(stream, &transcript->verdict, sizeof(transcript->verdict));
}

bool handshake_refused(int err)
{
	return err == -EPROTO || err == -EPROTONOSUPPORT || err == -EKEYREJECTED;
}

void handshake_explain(const struct handshake *handshake, int err, char *out, size_t size)
{
	if (err == -EKEYREJECTED)
		snprintf(out, size, "its secret differs; give every node the same secret file");
	else if (err == -EPROTONOSUPPORT)
		snprintf(out, size,
			 "it speaks protocol version %u, and this node version %u; upgrade %s",
			 handshake->version, WIRE_VERSION,
			 handshake->version < WIRE_VERSION ? "it" : "this node");
	else
		snprintf(out, size, "it does not speak lendfs; check the address and the port");
}

void handshake_wipe(struct handshake *handshake)
{
	explicit_bzero(handshake, sizeof(*handshake));
}

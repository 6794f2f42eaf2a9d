#include "net/protocol/handshake.h"

#include <endian.h>
#include <errno.h>
#include <openssl/hmac.h>
#include <openssl/kdf.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

#include "base/util.h"

_Static_assert(sizeof(struct greeting) == 128, "the wire format is frozen");
_Static_assert(sizeof(struct transcript) == 2 * 128 + 2 * 48, "the wire format is frozen");

enum verdict { VERDICT_WELCOME, VERDICT_WRONG_SECRET, VERDICT_FULL };

/* They differ, so that a connection that loops back to itself gets nowhere. */
static const uint8_t hello_magic[8] = { 'l', 'e', 'n', 'd', 'f', 's', '?', '\n' };
static const uint8_t challenge_magic[8] = { 'l', 'e', 'n', 'd', 'f', 's', '!', '\n' };

struct derived {
	uint8_t to_server[FRAME_KEY_BYTES], to_client[FRAME_KEY_BYTES];
	uint8_t mask[RPC_CLIENT_ID_BYTES];
};

static int hmac(const void *key, size_t key_bytes, const void *bytes, size_t length,
		uint8_t out[DIGEST_BYTES])
{
	return HMAC(EVP_sha256(), key, (int)key_bytes, bytes, length, out, NULL) ? 0 : -ENOMEM;
}

static int fill_random(void *out, size_t bytes)
{
	return getrandom(out, bytes, 0) == (ssize_t)bytes ? 0 : -EIO;
}

/* Held only to copy a keyring. */
static pthread_mutex_t keyring_lock = PTHREAD_MUTEX_INITIALIZER;

static void copy_keyring(struct keyring *to, const struct keyring *from)
{
	pthread_mutex_lock(&keyring_lock);
	*to = *from;
	pthread_mutex_unlock(&keyring_lock);
}

int identity_set_secrets(struct identity *identity, const struct net_secret *secrets,
			 unsigned count)
{
	static const char salt[] = "lendfs wire secret";
	struct keyring keyring = { .count = count };
	int err = 0;
	for (unsigned i = 0; !err && i < count; i++)
		err = hmac(salt, sizeof(salt) - 1, secrets[i].bytes, secrets[i].size,
			   keyring.digests[i]);
	if (!err)
		copy_keyring(&identity->keyring, &keyring);
	OPENSSL_cleanse(&keyring, sizeof(keyring));
	return err;
}

int identity_init(struct identity *identity, const char *name, const void *secret,
		  size_t secret_bytes)
{
	*identity =
		(struct identity){ .oldest = WIRE_VERSION_OLDEST, .newest = WIRE_VERSION_NEWEST };
	snprintf(identity->name, sizeof(identity->name), "%s", name);
	int err = identity_set_secrets(identity, &(struct net_secret){ secret, secret_bytes },
				       secret != NULL);
	return err ? err : fill_random(identity->seed, sizeof(identity->seed));
}

static uint64_t mark_of(const uint8_t digest[DIGEST_BYTES])
{
	uint64_t mark;
	memcpy(&mark, digest, sizeof(mark));
	return mark;
}

bool identity_accepts(const struct identity *identity, uint64_t mark)
{
	bool accepts = false;
	pthread_mutex_lock(&keyring_lock);
	for (unsigned i = 0; i < identity->keyring.count; i++)
		accepts |= mark_of(identity->keyring.digests[i]) == mark;
	pthread_mutex_unlock(&keyring_lock);
	return accepts;
}

static const uint8_t *secret_of(const struct handshake *handshake)
{
	return handshake->keyring.digests[handshake->secret];
}

uint64_t handshake_secret_mark(const struct handshake *handshake)
{
	return mark_of(secret_of(handshake));
}

/* Each proof covers all that precedes it, so the two have different lengths and neither can stand
 * in for the other. */
static int digest_before(const struct handshake *handshake, const uint8_t *field,
			 uint8_t out[DIGEST_BYTES])
{
	const uint8_t *start = (const uint8_t *)&handshake->transcript;
	if (handshake->secret >= handshake->keyring.count)
		return -EKEYREJECTED;
	return hmac(secret_of(handshake), DIGEST_BYTES, start, (size_t)(field - start), out);
}

static int verify(const struct handshake *handshake, const uint8_t *field)
{
	uint8_t expected[DIGEST_BYTES];
	int err = digest_before(handshake, field, expected);
	if (err)
		return err;
	return CRYPTO_memcmp(expected, field, DIGEST_BYTES) ? -EKEYREJECTED : 0;
}

static int derive(const struct handshake *handshake, struct derived *out)
{
	static const unsigned char info[] = "lendfs wire keys";
	const unsigned char *salt = (const unsigned char *)&handshake->transcript;
	size_t bytes = sizeof(*out);
	EVP_PKEY_CTX *kdf = EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, NULL);
	bool derived =
		kdf && EVP_PKEY_derive_init(kdf) > 0 &&
		EVP_PKEY_CTX_set_hkdf_md(kdf, EVP_sha256()) > 0 &&
		EVP_PKEY_CTX_set1_hkdf_salt(kdf, salt, offsetof(struct transcript, proof)) > 0 &&
		EVP_PKEY_CTX_set1_hkdf_key(kdf, secret_of(handshake), DIGEST_BYTES) > 0 &&
		EVP_PKEY_CTX_add1_hkdf_info(kdf, info, sizeof(info) - 1) > 0 &&
		EVP_PKEY_derive(kdf, (unsigned char *)out, &bytes) > 0;
	EVP_PKEY_CTX_free(kdf);
	return derived ? 0 : -ENOMEM;
}

/* Sets the keys, and masks the client's id or unmasks it. */
static int take_keys(struct handshake *handshake, bool client)
{
	struct derived derived;
	int err = derive(handshake, &derived);
	if (err)
		return err;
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
	OPENSSL_cleanse(&derived, sizeof(derived));
	return 0;
}

/* A new stream always has room for these few bytes. */
static int say(struct stream *stream, void *message, size_t bytes)
{
	const struct iovec part = { message, bytes };
	ssize_t sent = stream->transport->send(stream, &part, 1);
	if (sent == (ssize_t)bytes)
		return 0;
	return sent >= 0 || sent == -EAGAIN ? -ENOBUFS : (int)sent;
}

static int hear(struct handshake *handshake, struct stream *stream, void *message, size_t bytes,
		const uint8_t *magic)
{
	while (handshake->received < bytes) {
		const struct iovec part = { (char *)message + handshake->received,
					    bytes - handshake->received };
		ssize_t received = stream->transport->receive(stream, &part, 1);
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

static int greet(struct handshake *handshake, struct stream *stream, struct greeting *greeting,
		 const uint8_t *magic)
{
	memcpy(greeting->magic, magic, sizeof(greeting->magic));
	greeting->oldest = htole16(handshake->self->oldest);
	greeting->newest = htole16(handshake->self->newest);
	greeting->features = htole32(handshake->self->features);
	int err = fill_random(greeting->nonce, sizeof(greeting->nonce));
	return err ? err : say(stream, greeting, sizeof(*greeting));
}

static int take_greeting(struct handshake *handshake, const struct greeting *greeting)
{
	handshake->oldest = le16toh(greeting->oldest);
	handshake->newest = le16toh(greeting->newest);
	handshake->features = le32toh(greeting->features);
	memcpy(handshake->name, greeting->name, NET_NAME_MAX);
	bool common = max_u64(handshake->oldest, handshake->self->oldest) <=
		      min_u64(handshake->newest, handshake->self->newest);
	return common ? 0 : -EPROTONOSUPPORT;
}

int handshake_dial(struct handshake *handshake, const struct identity *self, const char *server,
		   enum rpc_lane lane, struct stream *stream)
{
	*handshake = (struct handshake){ .self = self, .stage = AWAIT_CHALLENGE, .lane = lane };
	copy_keyring(&handshake->keyring, &self->keyring);

	/* Nothing that the server says goes into the id, or it could ask for another server's. */
	uint8_t id[DIGEST_BYTES];
	int err = hmac(self->seed, sizeof(self->seed), server, strlen(server), id);
	if (err)
		return err;
	memcpy(handshake->client_id, id, RPC_CLIENT_ID_BYTES);

	struct greeting *hello = &handshake->transcript.hello;
	hello->lane = (uint8_t)lane;
	memcpy(hello->name, self->name, sizeof(hello->name));
	return greet(handshake, stream, hello, hello_magic);
}

void handshake_await(struct handshake *handshake, const struct identity *self)
{
	*handshake = (struct handshake){ .self = self, .stage = AWAIT_HELLO };
	copy_keyring(&handshake->keyring, &self->keyring);
}

static int on_hello(struct handshake *handshake, struct stream *stream)
{
	struct transcript *transcript = &handshake->transcript;
	int err = hear(handshake, stream, &transcript->hello, sizeof(struct greeting), hello_magic);
	/* Whatever its versions, so that the client can say what is wrong. */
	if (!err)
		err = greet(handshake, stream, &transcript->challenge, challenge_magic);
	if (!err)
		err = take_greeting(handshake, &transcript->hello);
	if (err)
		return err;
	handshake->lane =
		transcript->hello.lane == RPC_LANE_READS ? RPC_LANE_READS : RPC_LANE_BACKGROUND;
	handshake->stage = AWAIT_PROOF;
	return -EAGAIN;
}

static int on_challenge(struct handshake *handshake, struct stream *stream)
{
	struct transcript *transcript = &handshake->transcript;
	int err = hear(handshake, stream, &transcript->challenge, sizeof(struct greeting),
		       challenge_magic);
	if (!err)
		err = take_greeting(handshake, &transcript->challenge);
	if (!err)
		err = take_keys(handshake, true);
	if (!err)
		err = digest_before(handshake, transcript->proof.digest, transcript->proof.digest);
	if (!err)
		err = say(stream, &transcript->proof, sizeof(transcript->proof));
	if (err)
		return err;
	handshake->stage = AWAIT_VERDICT;
	return -EAGAIN;
}

static int on_proof(struct handshake *handshake, struct stream *stream)
{
	struct transcript *transcript = &handshake->transcript;
	int err = hear(handshake, stream, &transcript->proof, sizeof(transcript->proof), NULL);
	if (err)
		return err;
	err = verify(handshake, transcript->proof.digest);
	while (err == -EKEYREJECTED && handshake->secret + 1 < handshake->keyring.count) {
		handshake->secret++;
		err = verify(handshake, transcript->proof.digest);
	}
	if (err == -EKEYREJECTED) {
		transcript->verdict.status = VERDICT_WRONG_SECRET;
		say(stream, &transcript->verdict, sizeof(transcript->verdict));
	}
	return err ? err : take_keys(handshake, false);
}

static int on_verdict(struct handshake *handshake, struct stream *stream)
{
	struct transcript *transcript = &handshake->transcript;
	int err = hear(handshake, stream, &transcript->verdict, sizeof(transcript->verdict), NULL);
	if (!err)
		err = verify(handshake, transcript->verdict.digest);
	if (err)
		return err;
	return transcript->verdict.status == VERDICT_WELCOME ? 0 : -EBUSY;
}

int handshake_step(struct handshake *handshake, struct stream *stream)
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

int handshake_conclude(struct handshake *handshake, struct stream *stream, bool has_room)
{
	struct transcript *transcript = &handshake->transcript;
	transcript->verdict.status = has_room ? VERDICT_WELCOME : VERDICT_FULL;
	int err = digest_before(handshake, transcript->verdict.digest, transcript->verdict.digest);
	return err ? err : say(stream, &transcript->verdict, sizeof(transcript->verdict));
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
		snprintf(
			out, size,
			"it speaks protocol versions %u to %u, and this node %u to %u; upgrade the older one",
			handshake->oldest, handshake->newest, handshake->self->oldest,
			handshake->self->newest);
	else
		snprintf(out, size, "it does not speak lendfs; check the address and the port");
}

void handshake_forget(struct handshake *handshake)
{
	OPENSSL_cleanse(handshake, sizeof(*handshake));
}

/* net/protocol/handshake.h: the four messages that open a connection. They settle a version, prove
 * the secret both ways and derive the keys for frames. docs/internals/protocol.md has the layout, which is
 * frozen. The client proves first, so whoever merely connects gets nothing to guess the secret
 * against. Threads: a handshake has one; an identity is read by many. */
#pragma once

#include "net/protocol/frame.h"
#include "net/transport/transport.h"

enum { WIRE_VERSION_OLDEST = 2, WIRE_VERSION_NEWEST = 2, DIGEST_BYTES = 32 };

enum { FEATURE_SERVES_RDMA = 1 };

/* Digests of the cluster's secrets, in the order in which they are tried. */
struct keyring {
	unsigned count;
	uint8_t digests[NET_SECRETS_MAX][DIGEST_BYTES];
};

struct identity {
	char name[NET_NAME_MAX + 1];
	struct keyring keyring;	    /* under a lock of handshake.c's */
	uint8_t seed[DIGEST_BYTES]; /* this process's alone: its client ids come from it */
	uint16_t oldest, newest;    /* the versions that it speaks */
	_Atomic uint32_t features;
};

/* With a NULL secret, every handshake fails until there is one. */
int identity_init(struct identity *identity, const char *name, const void *secret,
		  size_t secret_bytes);
int identity_set_secrets(struct identity *identity, const struct net_secret *secrets,
			 unsigned count);

/* Whether it still has the secret that handshake_secret_mark stood for. */
bool identity_accepts(const struct identity *identity, uint64_t mark);

/* Numbers are little-endian. */
struct greeting {
	uint8_t magic[8];
	uint16_t oldest, newest;
	uint32_t features;
	uint8_t nonce[32];
	uint8_t lane;
	uint8_t reserved[15];
	char name[NET_NAME_MAX + 1];
};

struct transcript {
	struct greeting hello, challenge;
	struct {
		uint8_t masked_id[RPC_CLIENT_ID_BYTES];
		uint8_t digest[DIGEST_BYTES];
	} proof;
	struct {
		uint8_t status;
		uint8_t reserved[15];
		uint8_t digest[DIGEST_BYTES];
	} verdict;
};

struct handshake {
	const struct identity *self;
	struct keyring keyring; /* as it was at the start */
	unsigned secret;	/* which of them is in use */
	struct transcript transcript;
	enum { AWAIT_HELLO, AWAIT_CHALLENGE, AWAIT_PROOF, AWAIT_VERDICT } stage;
	size_t received; /* of the awaited message */

	/* The other side's, once it has greeted. They are authentic once a step returns 0. */
	uint16_t oldest, newest;
	uint32_t features;
	char name[NET_NAME_MAX + 1];

	/* Set when a step returns 0. */
	enum rpc_lane lane;
	uint8_t client_id[RPC_CLIENT_ID_BYTES];
	struct frame_keys keys;
};

/* The client's start, on an open stream. `server` is this node's own name for that peer.
 * To prove another secret than the first, set `secret` before the first step. */
int handshake_dial(struct handshake *handshake, const struct identity *self, const char *server,
		   enum rpc_lane lane, struct stream *stream);

/* The server's start. */
void handshake_await(struct handshake *handshake, const struct identity *self);

/* Takes what has arrived, and answers it. 0 when the other side has proved the secret, or:
 *	-EAGAIN			more is awaited
 *	-EPROTO			it is not lendfs
 *	-EPROTONOSUPPORT	no version is common to both
 *	-EKEYREJECTED		the secrets differ
 *	-EBUSY			the server has no room for the connection
 * or the stream's own error. */
int handshake_step(struct handshake *handshake, struct stream *stream);

/* The server's last word, after a step has returned 0. */
int handshake_conclude(struct handshake *handshake, struct stream *stream, bool has_room);

/* Tells the secret that was proved from any other. It never leaves the process. */
uint64_t handshake_secret_mark(const struct handshake *handshake);

/* Whether an error from a step means that the two sides disagree, not that the network failed. */
bool handshake_refused(int err);

/* Puts such an error into words, with the fix. */
void handshake_explain(const struct handshake *handshake, int err, char *out, size_t size);

/* Wipes the keys. */
void handshake_forget(struct handshake *handshake);

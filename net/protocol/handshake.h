/* net/protocol/handshake.h: the four messages that open a connection. They check the version, prove
 * the secret both ways and derive the keys for frames. The client proves first, so whoever merely
 * connects gets nothing to guess the secret against. docs/internals/protocol.md has the layout.
 * Threads: a handshake has one; an identity is read by many. */
#pragma once

#include "crypto/digest.h"
#include "net/protocol/frame.h"
#include "net/transport/transport.h"

/* Raise it with any change to a message. Nodes of different versions refuse each other. */
enum { WIRE_VERSION = 3 };

enum { FEATURE_SERVES_RDMA = 1 };

/* Digests of the cluster's secrets, in the order in which they are tried. */
struct secret_digests {
	unsigned count;
	uint8_t each[NET_SECRETS_MAX][DIGEST_BYTES];
};

struct net_identity {
	char name[NET_NAME_MAX + 1];
	struct secret_digests secrets; /* under a lock of handshake.c's */
	uint8_t seed[DIGEST_BYTES];    /* this process's alone: its client ids come from it */
	_Atomic uint32_t features;
};

int identity_init(struct net_identity *identity, const char *name); /* with no secret yet */
int identity_set_secrets(struct net_identity *identity, const struct net_secret *secrets,
			 unsigned count);

/* Whether it still has the secret that handshake_secret_id stood for. */
bool identity_accepts(const struct net_identity *identity, uint64_t id);

/* The first message each way, in little-endian. Its size, magic and version stay as they are in
 * every version, so that nodes which differ can say so. */
struct handshake_hello {
	uint8_t magic[8];
	uint16_t version, version_again; /* release 0.2.0 reads the two as a range */
	uint32_t features;
	uint8_t nonce[32];
	uint8_t lane;
	uint8_t reserved[15];
	char name[NET_NAME_MAX + 1];
};

struct handshake_transcript {
	struct handshake_hello hello, challenge;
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
	const struct net_identity *self;
	struct secret_digests secrets; /* as it was at the start */
	unsigned secret;	       /* which of them is in use */
	struct handshake_transcript transcript;
	enum { AWAIT_HELLO, AWAIT_CHALLENGE, AWAIT_PROOF, AWAIT_VERDICT } stage;
	size_t received; /* of the awaited message */

	/* The other side's, from its hello. They are authentic once a step returns 0. */
	uint16_t version;
	uint32_t features;
	char name[NET_NAME_MAX + 1];

	/* Set when a step returns 0. */
	enum rpc_lane lane;
	uint8_t client_id[RPC_CLIENT_ID_BYTES];
	struct frame_keys keys;
};

/* The client's start, on an open stream. `server` is this node's own name for that peer.
 * To prove another secret than the first, set `secret` before the first step. */
int handshake_start_client(struct handshake *handshake, const struct net_identity *self,
			   const char *server, enum rpc_lane lane, struct stream *stream);

/* The server's start. */
void handshake_start_server(struct handshake *handshake, const struct net_identity *self);

/* Takes what has arrived, and answers it. 0 when the other side has proved the secret, or:
 *	-EAGAIN			more is awaited, and the stream is armed
 *	-EPROTO			it is not lendfs
 *	-EPROTONOSUPPORT	it speaks another version
 *	-EKEYREJECTED		the secrets differ
 *	-EBUSY			the server has no room for the connection
 * or the stream's own error. */
int handshake_step(struct handshake *handshake, struct stream *stream);

/* The server's last word, after a step has returned 0. */
int handshake_conclude(struct handshake *handshake, struct stream *stream, bool has_room);

/* Tells the secret that was proved from any other. It never leaves the process. */
uint64_t handshake_secret_id(const struct handshake *handshake);

/* Whether an error from a step means that the two sides disagree, not that the network failed. */
bool handshake_refused(int err);

/* Puts such an error into words, with the fix. */
void handshake_explain(const struct handshake *handshake, int err, char *out, size_t size);

void handshake_wipe(struct handshake *handshake); /* it holds keys */

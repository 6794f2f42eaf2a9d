/* net/protocol/frame.h: the header that precedes each message, and the tag that authenticates it
 * with the message's head. docs/internals/protocol.md has the layout.
 * Threads: a signer belongs to one direction of one connection, whose owner locks. */
#pragma once

#include "crypto/aead.h"
#include "net/rpc.h"

enum {
	FRAME_HEADER_BYTES = 32,
	FRAME_PAGE_BYTES = 4096,
	FRAME_BYTES_MAX = FRAME_HEADER_BYTES + RPC_HEAD_MAX + RPC_BULK_MAX,
	FRAME_KEY_BYTES = AES256_KEY_BYTES,
};

struct frame {
	uint32_t call; /* a reply repeats its request's */
	uint16_t type;
	int error; /* a reply's: 0 or a negative errno value */
	size_t head_bytes, bulk_bytes;

	/* In whole pages. In a request, how much memory is granted, and its bulk is a frame_grant.
	 * In a reply, how much has been placed there, which follows the bulk that is sent. */
	size_t placed_bytes;
	bool unheld; /* a reply's: as in rpc_call */
};

/* Where the end of a reply's bulk may be placed. Little-endian. */
struct frame_grant {
	uint64_t address;
	uint32_t key;
	uint32_t offset; /* in the bulk */
};

struct frame_keys {
	uint8_t send[FRAME_KEY_BYTES], receive[FRAME_KEY_BYTES];
};

struct signer {
	struct aead *aead;
	uint8_t key[FRAME_KEY_BYTES];
	uint64_t count; /* of frames so far: the next one's nonce */
};

int signer_init(struct signer *signer, const uint8_t key[FRAME_KEY_BYTES]);
void signer_destroy(struct signer *signer); /* accepts one that is all zeros or failed to start */

/* Writes the header of the next frame. */
int frame_seal(struct signer *signer, const struct frame *frame, const void *head,
	       uint8_t header[FRAME_HEADER_BYTES]);

/* Reads the next frame's header, whose sizes are then within bounds but not yet authentic.
 * -EBADMSG if it is damaged or out of turn. */
int frame_peek(const struct signer *signer, const uint8_t header[FRAME_HEADER_BYTES],
	       struct frame *out);

/* Authenticates the header that was peeked at and the head that follows it: 0 or -EBADMSG. */
int frame_open(struct signer *signer, const struct frame *frame, const uint8_t *header);

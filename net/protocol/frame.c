#include "net/protocol/frame.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <xxhash.h>

#include "base/util.h"
#include "crypto/digest.h"

enum { TAG_BYTES = 12 };
enum { UNHELD = 1 << 15 }; /* in placed_pages */

/* Little-endian. */
struct frame_header {
	uint32_t call, bulk_bytes;
	uint16_t head_bytes, type, status, placed_pages;
	/* The tag cannot be judged until the head has arrived. Without this check, a damaged length
	 * would stall the connection instead of ending it. */
	uint32_t check;
	uint8_t tag[TAG_BYTES];
};

_Static_assert(sizeof(struct frame_header) == FRAME_HEADER_BYTES, "it has no padding");
_Static_assert(RPC_HEAD_MAX <= UINT16_MAX, "the size of a head fits its field");

/* By status. Errno values differ between architectures, so they do not travel. */
static const int errors[] = { 0, -EIO, -EOPNOTSUPP, -EBADMSG, -ENOSPC };
enum { STATUS_FAILED = 1 };

static uint16_t status_of(int error)
{
	for (size_t status = 0; status < COUNT_OF(errors); status++)
		if (errors[status] == error)
			return (uint16_t)status;
	return STATUS_FAILED;
}

int signer_init(struct signer *signer, const uint8_t key[FRAME_KEY_BYTES])
{
	*signer = (struct signer){ .aead = aead_create(AEAD_FASTEST, FRAME_KEY_BYTES, 1) };
	memcpy(signer->key, key, FRAME_KEY_BYTES);
	return signer->aead ? 0 : -ENOMEM;
}

void signer_destroy(struct signer *signer)
{
	aead_destroy(signer->aead);
	explicit_bzero(signer, sizeof(*signer));
}

static uint32_t check_of(const struct signer *signer, const struct frame_header *header)
{
	return XXH32(header, offsetof(struct frame_header, check), (uint32_t)signer->count);
}

/* The GMAC of the header, as far as its check, and the head. */
static bool sign(struct signer *signer, const void *header, const void *head, size_t head_bytes,
		 uint8_t tag[AEAD_TAG_BYTES])
{
	const struct aead_message message = {
		.key = signer->key,
		.nonce = signer->count++,
		.associated = header,
		.associated_bytes = offsetof(struct frame_header, check),
		.in = head,
		.bytes = head_bytes,
	};
	return aead_seal(signer->aead, &message, tag);
}

int frame_seal(struct signer *signer, const struct frame *frame, const void *head,
	       uint8_t header[FRAME_HEADER_BYTES])
{
	struct frame_header wire = {
		.call = htole32(frame->call),
		.bulk_bytes = htole32((uint32_t)frame->bulk_bytes),
		.head_bytes = htole16((uint16_t)frame->head_bytes),
		.type = htole16(frame->type),
		.status = htole16(status_of(frame->error)),
		.placed_pages = htole16((uint16_t)(frame->placed_bytes / FRAME_PAGE_BYTES |
						   (frame->unheld ? UNHELD : 0))),
	};
	wire.check = htole32(check_of(signer, &wire));
	uint8_t tag[AEAD_TAG_BYTES];
	if (!sign(signer, &wire, head, frame->head_bytes, tag))
		return -EIO;
	memcpy(wire.tag, tag, TAG_BYTES);
	memcpy(header, &wire, sizeof(wire));
	return 0;
}

int frame_peek(const struct signer *signer, const uint8_t header[FRAME_HEADER_BYTES],
	       struct frame *out)
{
	struct frame_header wire;
	memcpy(&wire, header, sizeof(wire));
	uint16_t status = le16toh(wire.status);
	*out = (struct frame){
		.call = le32toh(wire.call),
		.type = le16toh(wire.type),
		.error = errors[status < COUNT_OF(errors) ? status : STATUS_FAILED],
		.head_bytes = le16toh(wire.head_bytes),
		.bulk_bytes = le32toh(wire.bulk_bytes),
		.placed_bytes = (size_t)(le16toh(wire.placed_pages) & ~UNHELD) * FRAME_PAGE_BYTES,
		.unheld = le16toh(wire.placed_pages) & UNHELD,
	};
	if (le32toh(wire.check) != check_of(signer, &wire) || out->head_bytes > RPC_HEAD_MAX ||
	    out->bulk_bytes > RPC_BULK_MAX || out->placed_bytes > RPC_BULK_MAX)
		return -EBADMSG;
	return 0;
}

int frame_open(struct signer *signer, const struct frame *frame, const uint8_t *header)
{
	uint8_t tag[AEAD_TAG_BYTES];
	if (!sign(signer, header, header + FRAME_HEADER_BYTES, frame->head_bytes, tag) ||
	    !digest_equal(tag, header + offsetof(struct frame_header, tag), TAG_BYTES))
		return -EBADMSG;
	return 0;
}

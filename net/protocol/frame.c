#include "net/protocol/frame.h"

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <xxhash.h>

#include "base/util.h"

enum { TAG_BYTES = 12, NONCE_BYTES = 12 };

/* Little-endian. */
struct header {
	uint32_t call, bulk_bytes;
	uint16_t head_bytes, type, status, reserved;
	/* The tag cannot be judged until the head has arrived. Without this check, a damaged length
	 * would stall the connection instead of ending it. */
	uint32_t check;
	uint8_t tag[TAG_BYTES];
};

_Static_assert(sizeof(struct header) == FRAME_HEADER_BYTES, "the wire format is frozen");
_Static_assert(RPC_HEAD_MAX == 32768 && RPC_BULK_MAX == 263680, "the wire format is frozen");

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

static void encrypt_block(const unsigned char in[16], unsigned char out[16], const void *key)
{
	struct signer *signer = (struct signer *)key;
	signer->broken |= EVP_Cipher(signer->cipher, out, in, 16) <= 0;
}

/* EVP's own GCM spends more on looking up parameters than on a short message, so the library's
 * bare mode is laid over its AES instead. */
int signer_init(struct signer *signer, const uint8_t key[FRAME_KEY_BYTES])
{
	*signer = (struct signer){ .cipher = EVP_CIPHER_CTX_new() };
	if (!signer->cipher ||
	    EVP_EncryptInit_ex(signer->cipher, EVP_aes_256_ecb(), NULL, key, NULL) != 1)
		return -ENOMEM;
	signer->mode = CRYPTO_gcm128_new(signer, encrypt_block);
	return signer->mode ? 0 : -ENOMEM;
}

void signer_destroy(struct signer *signer)
{
	CRYPTO_gcm128_release(signer->mode);
	EVP_CIPHER_CTX_free(signer->cipher);
	*signer = (struct signer){ 0 };
}

static uint32_t check_of(const struct signer *signer, const struct header *header)
{
	return XXH32(header, offsetof(struct header, check), (uint32_t)signer->count);
}

/* GMAC: GCM with associated data alone. */
static bool sign(struct signer *signer, const void *header, const void *head, size_t head_bytes,
		 uint8_t tag[TAG_BYTES])
{
	uint8_t nonce[NONCE_BYTES] = { 0 };
	uint64_t count = htole64(signer->count++);
	memcpy(nonce, &count, sizeof(count));
	CRYPTO_gcm128_setiv(signer->mode, nonce, sizeof(nonce));
	int err = CRYPTO_gcm128_aad(signer->mode, header, offsetof(struct header, check));
	if (!err && head_bytes)
		err = CRYPTO_gcm128_aad(signer->mode, head, head_bytes);
	CRYPTO_gcm128_tag(signer->mode, tag, TAG_BYTES);
	return !err && !signer->broken;
}

int frame_seal(struct signer *signer, const struct frame *frame, const void *head,
	       uint8_t header[FRAME_HEADER_BYTES])
{
	struct header wire = {
		.call = htole32(frame->call),
		.bulk_bytes = htole32((uint32_t)frame->bulk_bytes),
		.head_bytes = htole16((uint16_t)frame->head_bytes),
		.type = htole16(frame->type),
		.status = htole16(status_of(frame->error)),
	};
	wire.check = htole32(check_of(signer, &wire));
	if (!sign(signer, &wire, head, frame->head_bytes, wire.tag))
		return -EIO;
	memcpy(header, &wire, sizeof(wire));
	return 0;
}

int frame_peek(const struct signer *signer, const uint8_t header[FRAME_HEADER_BYTES],
	       struct frame *out)
{
	struct header wire;
	memcpy(&wire, header, sizeof(wire));
	uint16_t status = le16toh(wire.status);
	*out = (struct frame){
		.call = le32toh(wire.call),
		.type = le16toh(wire.type),
		.error = errors[status < COUNT_OF(errors) ? status : STATUS_FAILED],
		.head_bytes = le16toh(wire.head_bytes),
		.bulk_bytes = le32toh(wire.bulk_bytes),
	};
	if (le32toh(wire.check) != check_of(signer, &wire) || out->head_bytes > RPC_HEAD_MAX ||
	    out->bulk_bytes > RPC_BULK_MAX)
		return -EBADMSG;
	return 0;
}

int frame_open(struct signer *signer, const struct frame *frame, const uint8_t *header)
{
	uint8_t tag[TAG_BYTES];
	if (!sign(signer, header, header + FRAME_HEADER_BYTES, frame->head_bytes, tag) ||
	    CRYPTO_memcmp(tag, header + offsetof(struct header, tag), TAG_BYTES))
		return -EBADMSG;
	return 0;
}

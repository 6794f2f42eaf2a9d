/* crypto/aead.h: AES-128-GCM, from the faster of two libraries. Both choose their instructions when
 * they run and give the same bytes. On x86-64, intel-ipsec-mb has the 512-bit ones that OpenSSL
 * lacks before 3.1, and next to no cost for each message; without it, OpenSSL serves.
 * Threads: a context is one thread's at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { GCM_KEY_BYTES = 16, GCM_TAG_BYTES = 16 };
enum gcm_library { GCM_FASTEST, GCM_OPENSSL };

struct gcm;

struct gcm_message {
	uint64_t nonce; /* padded with zeros to 12 bytes */
	const void *associated;
	size_t associated_bytes;
	const void *in;
	void *out;
	size_t bytes; /* may be 0 */
};

struct gcm *gcm_create(enum gcm_library library); /* NULL without memory */
void gcm_destroy(struct gcm *gcm);		  /* accepts NULL */

bool gcm_set_key(struct gcm *gcm, const uint8_t key[GCM_KEY_BYTES]); /* costs as much as a page */

bool gcm_seal(struct gcm *gcm, const struct gcm_message *message, uint8_t tag[GCM_TAG_BYTES]);

/* After false, `out` holds garbage. */
bool gcm_open(struct gcm *gcm, const struct gcm_message *message, const uint8_t tag[GCM_TAG_BYTES]);

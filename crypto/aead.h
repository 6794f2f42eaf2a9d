/* crypto/aead.h: AES-GCM, from the faster of two libraries. Both choose their instructions when
 * they run and give the same bytes. On x86-64, intel-ipsec-mb has the 512-bit ones that OpenSSL
 * lacks before 3.1, and next to no cost for each message; without it, OpenSSL serves.
 *
 * Ownership: an aead keeps the keys that it last used, expanded, and wipes them when it is
 * destroyed. Changing to another key costs about as much as sealing a page.
 * Threads: any number may seal and open at once. Each uses a context of its own, and none waits. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { AES128_KEY_BYTES = 16, AES256_KEY_BYTES = 32, AEAD_TAG_BYTES = 16 };
enum aead_library { AEAD_FASTEST, AEAD_OPENSSL };

struct aead;

struct aead_message {
	const void *key;
	uint64_t nonce; /* little-endian, and padded with zeros to 12 bytes */
	const void *associated;
	size_t associated_bytes;
	const void *in;
	void *out;    /* if NULL, `in` is only authenticated, as more associated data (GMAC) */
	size_t bytes; /* from 0 to INT_MAX */
};

/* It is made for `threads` callers at once; any more expand the key for each message. NULL without
 * memory. */
struct aead *aead_create(enum aead_library library, size_t key_bytes, unsigned threads);
/* The same, where each of them keeps so many keys expanded, and not only its last. */
struct aead *aead_create_for_keys(enum aead_library library, size_t key_bytes, unsigned threads,
				  unsigned keys);
void aead_destroy(struct aead *aead); /* accepts NULL */

bool aead_seal(struct aead *aead, const struct aead_message *message, uint8_t tag[AEAD_TAG_BYTES]);

/* After false, `out` holds garbage. */
bool aead_open(struct aead *aead, const struct aead_message *message,
	       const uint8_t tag[AEAD_TAG_BYTES]);

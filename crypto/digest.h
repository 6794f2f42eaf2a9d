/* crypto/digest.h: SHA-256 and HMAC-SHA-256. They fail only for want of memory.
 * Threads: any. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { DIGEST_BYTES = 32 };

bool digest_sha256(const void *data, size_t bytes, uint8_t out[DIGEST_BYTES]);
bool digest_hmac(const void *key, size_t key_bytes, const void *data, size_t bytes,
		 uint8_t out[DIGEST_BYTES]);

/* Compares digests or tags, in a time that does not tell where they differ. */
bool digest_equal(const void *a, const void *b, size_t bytes);

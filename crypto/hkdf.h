/* crypto/hkdf.h: derives keys from a secret with HKDF-SHA-256 (RFC 5869).
 * Threads: any. */
#pragma once

#include "crypto/digest.h"

/* `info` names what the keys are for. False without memory. */
bool hkdf(const void *secret, size_t secret_bytes, const void *salt, size_t salt_bytes,
	  const char *info, void *out, size_t out_bytes);

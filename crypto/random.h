/* crypto/random.h: random bytes that are fit for keys, salts and nonces.
 * Threads: any. */
#pragma once

#include <stdbool.h>
#include <sys/random.h>

/* At most 256 bytes, which the kernel gives in one piece. */
static inline bool random_fill(void *out, size_t bytes)
{
	return getrandom(out, bytes, 0) == (ssize_t)bytes;
}

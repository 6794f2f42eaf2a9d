/* crypto/nonces.h: numbers that never repeat. Each processor counts through those of its own
 * residue, so threads that seal at once share nothing. All zeros starts from 1.
 * Threads: any. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "base/stripe.h"

struct nonces {
	uint64_t after; /* below 2^63, and set before the first is drawn */
	struct {
		char gap[CACHE_LINE_BYTES - sizeof(uint64_t)];
		atomic_uint_least64_t drawn;
	} stripes[STRIPES];
};

static inline uint64_t nonces_draw(struct nonces *nonces)
{
	unsigned stripe = stripe_here(STRIPES);
	uint64_t drawn =
		atomic_fetch_add_explicit(&nonces->stripes[stripe].drawn, 1, memory_order_relaxed);
	return nonces->after + 1 + drawn * STRIPES + stripe;
}

/* cache/borrower/private/seal.h: a borrower's secrets: the hash that proves a page, and the cipher
 * that hides it from lenders. Both keys are drawn at start and never leave the process, so a nonce
 * is a count.
 * Threads: any, and it takes no lock. */
#pragma once

#include <stdbool.h>

#include "cache/wire/messages.h"

struct seal;

struct seal *seal_create(bool encrypt, uint64_t seed); /* a seed of 0 draws real keys */
void seal_destroy(struct seal *seal);		       /* wipes the keys; accepts NULL */

uint64_t seal_hash(const struct seal *seal, const void *page);

/* The tag covers the page's name and hash, and so proves its version. `hash` must therefore have
 * been taken of these very bytes, and not from the catalog. `out` may be `page`. */
bool seal_page(struct seal *seal, uint64_t name, uint64_t hash, const void *page, void *out,
	       struct page_seal *page_seal);

/* In place. True only if `page` now holds the bytes that `hash` was made from. */
bool seal_open(struct seal *seal, uint64_t name, uint64_t hash, const struct page_seal *page_seal,
	       void *page);

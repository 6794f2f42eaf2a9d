/* cache/borrower/private/seal.h: a borrower's secrets: the hash that vouches for a page, and the
 * cipher that hides it from lenders. Both keys are drawn at start and never leave the process, so a
 * nonce is a count. Threads: any. A cipher is one thread's from take until return. */
#pragma once

#include <stdbool.h>

#include "cache/wire/messages.h"

struct seal;
struct cipher;

struct seal *seal_create(bool encrypt, uint64_t seed); /* a seed of 0 draws real keys */
void seal_destroy(struct seal *seal);		       /* accepts NULL */

uint64_t seal_hash(const struct seal *seal, const void *page);

struct cipher *seal_take_cipher(struct seal *seal); /* NULL without memory */
void seal_return_cipher(struct cipher *cipher);	    /* accepts NULL */

bool seal_close(struct cipher *cipher, uint64_t name, const void *page, struct record *record);

/* True only if `page` now holds the bytes that `hash` was made from. */
bool seal_open(struct cipher *cipher, uint64_t name, uint64_t hash, const struct record *record,
	       void *page);

#include "cache/borrower/private/seal.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h> /* picks the widest vectors that this processor has */
#endif

#include "crypto/aead.h"
#include "crypto/nonces.h"
#include "crypto/random.h"

struct seal {
	struct aead *aead; /* NULL unless pages are encrypted */
	struct {
		uint64_t cipher[AES128_KEY_BYTES / sizeof(uint64_t)];
		uint64_t hash[24];
	} keys;
	struct nonces nonces;
};

struct seal *seal_create(bool encrypt, uint64_t seed)
{
	struct seal *seal = calloc(1, sizeof(*seal));
	if (!seal)
		return NULL;
	if (encrypt)
		seal->aead = aead_create(AEAD_FASTEST, AES128_KEY_BYTES, 2 * thread_processors());
	if ((encrypt && !seal->aead) || (!seed && !random_fill(&seal->keys, sizeof(seal->keys)))) {
		seal_destroy(seal);
		return NULL;
	}
	if (seed) {
		for (size_t i = 0; i < COUNT_OF(seal->keys.cipher); i++)
			seal->keys.cipher[i] = random_next(&seed);
		for (size_t i = 0; i < COUNT_OF(seal->keys.hash); i++)
			seal->keys.hash[i] = random_next(&seed);
	}
	return seal;
}

void seal_destroy(struct seal *seal)
{
	if (!seal)
		return;
	aead_destroy(seal->aead);
	explicit_bzero(seal, sizeof(*seal));
	free(seal);
}

uint64_t seal_hash(const struct seal *seal, const void *page)
{
	return XXH3_64bits_withSecret(page, PAGE_BYTES, seal->keys.hash, sizeof(seal->keys.hash));
}

bool seal_page(struct seal *seal, uint64_t name, uint64_t hash, const void *page, void *out,
	       struct page_seal *page_seal)
{
	*page_seal = (struct page_seal){ 0 };
	if (!seal->aead) {
		memmove(out, page, PAGE_BYTES);
		return true;
	}
	page_seal->nonce = nonces_draw(&seal->nonces);
	const uint64_t identity[] = { name, hash };
	const struct aead_message message = {
		seal->keys.cipher, page_seal->nonce, identity, sizeof(identity), page, out,
		PAGE_BYTES
	};
	return aead_seal(seal->aead, &message, page_seal->tag);
}

bool seal_open(struct seal *seal, uint64_t name, uint64_t hash, const struct page_seal *page_seal,
	       void *page)
{
	if (!seal->aead)
		return seal_hash(seal, page) == hash;
	const uint64_t identity[] = { name, hash };
	const struct aead_message message = {
		seal->keys.cipher, page_seal->nonce, identity, sizeof(identity), page, page,
		PAGE_BYTES
	};
	return aead_open(seal->aead, &message, page_seal->tag);
}

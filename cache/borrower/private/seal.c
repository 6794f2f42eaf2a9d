#include "cache/borrower/private/seal.h"

#include <openssl/crypto.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h> /* picks the widest vectors that this processor has */
#endif

#include "crypto/aead.h"

struct seal {
	bool encrypt;
	struct {
		uint64_t cipher[2];
		uint64_t hash[24];
	} keys;
	atomic_uint_least64_t nonces;
	pthread_mutex_t lock; /* for `spare` */
	struct cipher *spare;
};

struct cipher {
	struct seal *seal;
	struct cipher *next;
	struct gcm *gcm; /* NULL unless pages are encrypted */
};

struct seal *seal_create(bool encrypt, uint64_t seed)
{
	struct seal *seal = calloc(1, sizeof(*seal));
	if (!seal)
		return NULL;
	seal->encrypt = encrypt;
	thread_init_lock(&seal->lock);
	if (seed) {
		for (size_t i = 0; i < COUNT_OF(seal->keys.cipher); i++)
			seal->keys.cipher[i] = random_next(&seed);
		for (size_t i = 0; i < COUNT_OF(seal->keys.hash); i++)
			seal->keys.hash[i] = random_next(&seed);
	} else if (RAND_priv_bytes((unsigned char *)&seal->keys, sizeof(seal->keys)) != 1) {
		seal_destroy(seal);
		return NULL;
	}
	return seal;
}

static void free_cipher(struct cipher *cipher)
{
	gcm_destroy(cipher->gcm);
	free(cipher);
}

void seal_destroy(struct seal *seal)
{
	if (!seal)
		return;
	for (struct cipher *cipher = seal->spare, *next; cipher; cipher = next) {
		next = cipher->next;
		free_cipher(cipher);
	}
	pthread_mutex_destroy(&seal->lock);
	OPENSSL_cleanse(&seal->keys, sizeof(seal->keys));
	free(seal);
}

uint64_t seal_hash(const struct seal *seal, const void *page)
{
	return XXH3_64bits_withSecret(page, PAGE_BYTES, seal->keys.hash, sizeof(seal->keys.hash));
}

static struct cipher *make_cipher(struct seal *seal)
{
	struct cipher *cipher = calloc(1, sizeof(*cipher));
	if (!cipher)
		return NULL;
	cipher->seal = seal;
	if (!seal->encrypt)
		return cipher;
	cipher->gcm = gcm_create(GCM_FASTEST);
	if (cipher->gcm && gcm_set_key(cipher->gcm, (const uint8_t *)seal->keys.cipher))
		return cipher;
	free_cipher(cipher);
	return NULL;
}

struct cipher *seal_take_cipher(struct seal *seal)
{
	pthread_mutex_lock(&seal->lock);
	struct cipher *cipher = seal->spare;
	if (cipher)
		seal->spare = cipher->next;
	pthread_mutex_unlock(&seal->lock);
	return cipher ? cipher : make_cipher(seal);
}

void seal_return_cipher(struct cipher *cipher)
{
	if (!cipher)
		return;
	struct seal *seal = cipher->seal;
	pthread_mutex_lock(&seal->lock);
	cipher->next = seal->spare;
	seal->spare = cipher;
	pthread_mutex_unlock(&seal->lock);
}

bool seal_close(struct cipher *cipher, uint64_t name, const void *page, struct record *record)
{
	record->nonce = ++cipher->seal->nonces;
	if (!cipher->gcm) {
		memcpy(record->page, page, PAGE_BYTES);
		memset(record->tag, 0xff, sizeof(record->tag));
		return true;
	}
	const struct gcm_message message = { record->nonce, &name,	  sizeof(name),
					     page,	    record->page, PAGE_BYTES };
	return gcm_seal(cipher->gcm, &message, record->tag);
}

bool seal_open(struct cipher *cipher, uint64_t name, uint64_t hash, const struct record *record,
	       void *page)
{
	const struct gcm_message message = { record->nonce, &name, sizeof(name),
					     record->page,  page,  PAGE_BYTES };
	if (!cipher->gcm)
		memcpy(page, record->page, PAGE_BYTES);
	else if (!gcm_open(cipher->gcm, &message, record->tag))
		return false;
	return seal_hash(cipher->seal, page) == hash;
}

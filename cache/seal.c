#include "cache/seal.h"

#include <openssl/evp.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h> /* picks the widest vectors that this processor has */
#endif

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
	EVP_CIPHER_CTX *context; /* keyed once: that costs as much as a page */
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
	EVP_CIPHER_CTX_free(cipher->context);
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
	cipher->context = EVP_CIPHER_CTX_new();
	if (cipher->context && EVP_EncryptInit_ex(cipher->context, EVP_aes_128_gcm(), NULL,
						  (const uint8_t *)seal->keys.cipher, NULL))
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

/* Runs a page through the cipher, with its name as associated data. */
static bool transform(EVP_CIPHER_CTX *context, bool encrypt, uint64_t nonce, uint64_t name,
		      const uint8_t *in, uint8_t *out)
{
	uint8_t iv[12] = { 0 };
	memcpy(iv, &nonce, sizeof(nonce));
	int length;
	return EVP_CipherInit_ex(context, NULL, NULL, NULL, iv, encrypt) &&
	       EVP_CipherUpdate(context, NULL, &length, (const uint8_t *)&name, sizeof(name)) &&
	       EVP_CipherUpdate(context, out, &length, in, PAGE_BYTES);
}

bool seal_close(struct cipher *cipher, uint64_t name, const void *page, struct record *record)
{
	record->nonce = ++cipher->seal->nonces;
	if (!cipher->context) {
		memcpy(record->page, page, PAGE_BYTES);
		memset(record->tag, 0xff, sizeof(record->tag));
		return true;
	}
	int length;
	return transform(cipher->context, true, record->nonce, name, page, record->page) &&
	       EVP_CipherFinal_ex(cipher->context, record->tag, &length) &&
	       EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_GET_TAG, sizeof(record->tag),
				   record->tag);
}

static bool decrypt(EVP_CIPHER_CTX *context, uint64_t name, const struct record *record, void *page)
{
	uint8_t tag[sizeof(record->tag)];
	memcpy(tag, record->tag, sizeof(tag));
	int length;
	return transform(context, false, record->nonce, name, record->page, page) &&
	       EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, sizeof(tag), tag) &&
	       EVP_CipherFinal_ex(context, tag, &length) > 0;
}

bool seal_open(struct cipher *cipher, uint64_t name, uint64_t hash, const struct record *record,
	       void *page)
{
	if (!cipher->context)
		memcpy(page, record->page, PAGE_BYTES);
	else if (!decrypt(cipher->context, name, record, page))
		return false;
	return seal_hash(cipher->seal, page) == hash;
}

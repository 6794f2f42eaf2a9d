#include "crypto/aead.h"

#include <endian.h>
#include <openssl/evp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#ifdef HAVE_IPSEC_MB
#include <intel-ipsec-mb.h>
#endif

#include "base/stripe.h"
#include "crypto/digest.h"

enum { IV_BYTES = 12 };

/* One key, expanded. A thread has a row of them, by setting `busy` in the first. */
struct aead_context {
	_Alignas(CACHE_LINE_BYTES) atomic_bool busy;
	unsigned newest;  /* in the first: which has the latest key, as they are replaced in turn */
	size_t key_bytes; /* 0 until it has a key */
	uint8_t key[AES256_KEY_BYTES];
	EVP_CIPHER_CTX *evp;
#ifdef HAVE_IPSEC_MB
	_Alignas(64) struct gcm_key_data schedule; /* as the library needs */
#endif
};

struct aead_backend {
	bool (*expand_key)(struct aead_context *context);
	/* When sealing it writes `tag`; else it checks it. */
	bool (*run)(struct aead_context *context, bool sealing, const uint8_t *iv,
		    const struct aead_message *message, uint8_t *tag);
};

struct aead {
	const struct aead_backend *backend;
	size_t key_bytes;
	unsigned rows, keys;
	struct aead_context contexts[];
};

static bool openssl_expand_key(struct aead_context *context)
{
	const EVP_CIPHER *cipher =
		context->key_bytes == AES128_KEY_BYTES ? EVP_aes_128_gcm() : EVP_aes_256_gcm();
	if (!context->evp && !(context->evp = EVP_CIPHER_CTX_new()))
		return false;
	/* Naming the cipher again would have the library look it up again. */
	return EVP_EncryptInit_ex(context->evp,
				  EVP_CIPHER_CTX_get0_cipher(context->evp) ? NULL : cipher, NULL,
				  context->key, NULL);
}

static bool openssl_run(struct aead_context *context, bool sealing, const uint8_t *iv,
			const struct aead_message *message, uint8_t *tag)
{
	EVP_CIPHER_CTX *evp = context->evp;
	int length;
	return EVP_CipherInit_ex(evp, NULL, NULL, NULL, iv, sealing) &&
	       EVP_CipherUpdate(evp, NULL, &length, message->associated,
				(int)message->associated_bytes) &&
	       (!message->bytes ||
		EVP_CipherUpdate(evp, message->out, &length, message->in, (int)message->bytes)) &&
	       (sealing || EVP_CIPHER_CTX_ctrl(evp, EVP_CTRL_AEAD_SET_TAG, AEAD_TAG_BYTES, tag)) &&
	       EVP_CipherFinal_ex(evp, tag, &length) > 0 &&
	       (!sealing || EVP_CIPHER_CTX_ctrl(evp, EVP_CTRL_AEAD_GET_TAG, AEAD_TAG_BYTES, tag));
}

static const struct aead_backend openssl = { openssl_expand_key, openssl_run };
static const struct aead_backend *fastest = &openssl;

#ifdef HAVE_IPSEC_MB
/* The library's functions for this processor, by the size of the key. */
static struct ipsec_mb_gcm {
	aes_gcm_pre_t expand_key;
	aes_gcm_enc_dec_t encrypt, decrypt;
	aes_gmac_init_t mac_init;
	aes_gmac_update_t mac_update;
	aes_gmac_finalize_t mac_finalize;
} gcm128, gcm256;

static const struct ipsec_mb_gcm *gcm_for(const struct aead_context *context)
{
	return context->key_bytes == AES128_KEY_BYTES ? &gcm128 : &gcm256;
}

static bool ipsec_mb_expand_key(struct aead_context *context)
{
	gcm_for(context)->expand_key(context->key, &context->schedule);
	return true;
}

static bool ipsec_mb_run(struct aead_context *context, bool sealing, const uint8_t *iv,
			 const struct aead_message *message, uint8_t *tag)
{
	const struct ipsec_mb_gcm *gcm = gcm_for(context);
	const struct gcm_key_data *schedule = &context->schedule;
	struct gcm_context_data state;
	uint8_t expected[AEAD_TAG_BYTES], *result = sealing ? tag : expected;
	if (message->out) {
		aes_gcm_enc_dec_t cipher = sealing ? gcm->encrypt : gcm->decrypt;
		cipher(schedule, &state, message->out, message->in, message->bytes, iv,
		       message->associated, message->associated_bytes, result, AEAD_TAG_BYTES);
	} else {
		gcm->mac_init(schedule, &state, iv, IV_BYTES);
		gcm->mac_update(schedule, &state, message->associated, message->associated_bytes);
		if (message->bytes)
			gcm->mac_update(schedule, &state, message->in, message->bytes);
		gcm->mac_finalize(schedule, &state, result, AEAD_TAG_BYTES);
	}
	return sealing || digest_equal(expected, tag, AEAD_TAG_BYTES);
}

static const struct aead_backend ipsec_mb = { ipsec_mb_expand_key, ipsec_mb_run };
#endif

static void choose_fastest(void)
{
#ifdef HAVE_IPSEC_MB
	bool supported = __builtin_cpu_supports("aes") && __builtin_cpu_supports("avx2");
	IMB_MGR *mb = supported ? alloc_mb_mgr(0) : NULL;
	if (!mb)
		return;
	init_mb_mgr_auto(mb, NULL);
	gcm128 =
		(struct ipsec_mb_gcm){ mb->gcm128_pre,	 mb->gcm128_enc,     mb->gcm128_dec,
				       mb->gmac128_init, mb->gmac128_update, mb->gmac128_finalize };
	gcm256 =
		(struct ipsec_mb_gcm){ mb->gcm256_pre,	 mb->gcm256_enc,     mb->gcm256_dec,
				       mb->gmac256_init, mb->gmac256_update, mb->gmac256_finalize };
	if (!imb_get_errno(mb))
		fastest = &ipsec_mb;
	free_mb_mgr(mb);
#endif
}

struct aead *aead_create_for_keys(enum aead_library library, size_t key_bytes, unsigned threads,
				  unsigned keys)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, choose_fastest);
	size_t bytes = sizeof(struct aead) + sizeof(struct aead_context) * threads * keys;
	struct aead *aead = aligned_alloc(_Alignof(struct aead), bytes);
	if (!aead)
		return NULL;
	memset(aead, 0, bytes);
	aead->backend = library == AEAD_FASTEST ? fastest : &openssl;
	aead->key_bytes = key_bytes;
	aead->rows = threads;
	aead->keys = keys;
	return aead;
}

struct aead *aead_create(enum aead_library library, size_t key_bytes, unsigned threads)
{
	return aead_create_for_keys(library, key_bytes, threads, 1);
}

static void wipe(struct aead_context *context)
{
	EVP_CIPHER_CTX_free(context->evp);
	explicit_bzero(context, sizeof(*context));
}

void aead_destroy(struct aead *aead)
{
	for (unsigned i = 0; aead && i < aead->rows * aead->keys; i++)
		wipe(&aead->contexts[i]);
	free(aead);
}

static struct aead_context *context_for(const struct aead *aead, struct aead_context *row,
					unsigned keys, const void *key)
{
	for (unsigned i = 0; i < keys; i++)
		if (row[i].key_bytes && !memcmp(row[i].key, key, aead->key_bytes))
			return &row[i];
	row->newest = row->newest + 1 < keys ? row->newest + 1 : 0;
	struct aead_context *context = &row[row->newest];
	context->key_bytes = aead->key_bytes;
	memcpy(context->key, key, aead->key_bytes);
	if (aead->backend->expand_key(context))
		return context;
	context->key_bytes = 0;
	return NULL;
}

static bool run_in(struct aead_context *row, unsigned keys, const struct aead *aead, bool sealing,
		   const struct aead_message *message, uint8_t *tag)
{
	struct aead_context *context = context_for(aead, row, keys, message->key);
	if (!context)
		return false;
	uint8_t iv[IV_BYTES] = { 0 };
	uint64_t nonce = htole64(message->nonce);
	memcpy(iv, &nonce, sizeof(nonce));
	return aead->backend->run(context, sealing, iv, message, tag);
}

/* A thread starts from its processor's row, which is busy only if another was preempted in it. */
static bool run(struct aead *aead, bool sealing, const struct aead_message *message, uint8_t *tag)
{
	unsigned at = aead->rows > 1 ? 2 * stripe_here(aead->rows) : 0;
	for (unsigned tries = aead->rows; tries; tries--, at++) {
		struct aead_context *row = &aead->contexts[(size_t)(at % aead->rows) * aead->keys];
		if (atomic_exchange_explicit(&row->busy, true, memory_order_acquire))
			continue;
		bool done = run_in(row, aead->keys, aead, sealing, message, tag);
		atomic_store_explicit(&row->busy, false, memory_order_release);
		return done;
	}
	struct aead_context temporary = { 0 };
	bool done = run_in(&temporary, 1, aead, sealing, message, tag);
	wipe(&temporary);
	return done;
}

bool aead_seal(struct aead *aead, const struct aead_message *message, uint8_t tag[AEAD_TAG_BYTES])
{
	return run(aead, true, message, tag);
}

bool aead_open(struct aead *aead, const struct aead_message *message,
	       const uint8_t tag[AEAD_TAG_BYTES])
{
	uint8_t copy[AEAD_TAG_BYTES];
	memcpy(copy, tag, sizeof(copy));
	return run(aead, false, message, copy);
}

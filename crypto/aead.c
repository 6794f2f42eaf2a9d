#include "crypto/aead.h"

#include <openssl/evp.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#ifdef HAVE_IPSEC_MB
#include <intel-ipsec-mb.h>
#include <link.h>
#include <sys/mman.h>
#endif

enum { IV_BYTES = 12 };

struct gcm {
#ifdef HAVE_IPSEC_MB
	_Alignas(64) struct gcm_key_data schedule;
#endif
	const struct library *library;
	EVP_CIPHER_CTX *context;
};

struct library {
	bool (*set_key)(struct gcm *gcm, const uint8_t *key);
	/* When sealing it writes `tag`; else it checks it. */
	bool (*run)(struct gcm *gcm, bool sealing, const uint8_t *iv,
		    const struct gcm_message *message, uint8_t *tag);
};

static bool openssl_set_key(struct gcm *gcm, const uint8_t *key)
{
	if (!gcm->context)
		gcm->context = EVP_CIPHER_CTX_new();
	bool chosen = gcm->context && EVP_CIPHER_CTX_get0_cipher(gcm->context);
	return gcm->context &&
	       EVP_EncryptInit_ex(gcm->context, chosen ? NULL : EVP_aes_128_gcm(), NULL, key, NULL);
}

static bool openssl_run(struct gcm *gcm, bool sealing, const uint8_t *iv,
			const struct gcm_message *message, uint8_t *tag)
{
	EVP_CIPHER_CTX *context = gcm->context;
	int length;
	return EVP_CipherInit_ex(context, NULL, NULL, NULL, iv, sealing) &&
	       EVP_CipherUpdate(context, NULL, &length, message->associated,
				(int)message->associated_bytes) &&
	       (!message->bytes || EVP_CipherUpdate(context, message->out, &length, message->in,
						    (int)message->bytes)) &&
	       (sealing ||
		EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, GCM_TAG_BYTES, tag)) &&
	       EVP_CipherFinal_ex(context, tag, &length) > 0 &&
	       (!sealing ||
		EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, GCM_TAG_BYTES, tag));
}

static const struct library openssl = { openssl_set_key, openssl_run };
static const struct library *fastest = &openssl;

#ifdef HAVE_IPSEC_MB
static aes_gcm_pre_t expand_key;
static aes_gcm_enc_dec_t encipher, decipher;

static bool ipsec_mb_set_key(struct gcm *gcm, const uint8_t *key)
{
	expand_key(key, &gcm->schedule);
	return true;
}

static bool ipsec_mb_run(struct gcm *gcm, bool sealing, const uint8_t *iv,
			 const struct gcm_message *message, uint8_t *tag)
{
	struct gcm_context_data state;
	uint8_t found[GCM_TAG_BYTES];
	(sealing ? encipher : decipher)(&gcm->schedule, &state, message->out, message->in,
					message->bytes, iv, message->associated,
					message->associated_bytes, sealing ? tag : found,
					GCM_TAG_BYTES);
	return sealing || !CRYPTO_memcmp(found, tag, GCM_TAG_BYTES);
}

static const struct library ipsec_mb = { ipsec_mb_set_key, ipsec_mb_run };

/* Its self-test touches megabytes of code that is never needed again. */
static int unmap_its_code(struct dl_phdr_info *object, size_t size, void *unused)
{
	(void)size;
	(void)unused;
	for (unsigned i = 0; strstr(object->dlpi_name, "libIPSec_MB") && i < object->dlpi_phnum;
	     i++) {
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
		if (segment->p_type == PT_LOAD && !(segment->p_flags & PF_W))
			madvise((void *)(object->dlpi_addr + segment->p_vaddr), segment->p_memsz,
				MADV_DONTNEED);
	}
	return 0;
}
#endif

static void choose_library(void)
{
#ifdef HAVE_IPSEC_MB
	IMB_MGR *manager = __builtin_cpu_supports("aes") && __builtin_cpu_supports("avx2")
				   ? alloc_mb_mgr(0)
				   : NULL;
	if (!manager)
		return;
	init_mb_mgr_auto(manager, NULL);
	if (!imb_get_errno(manager)) {
		expand_key = manager->gcm128_pre;
		encipher = manager->gcm128_enc;
		decipher = manager->gcm128_dec;
		fastest = &ipsec_mb;
	}
	free_mb_mgr(manager);
	dl_iterate_phdr(unmap_its_code, NULL);
#endif
}

struct gcm *gcm_create(enum gcm_library library)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, choose_library);
	struct gcm *gcm = aligned_alloc(_Alignof(struct gcm), sizeof(*gcm));
	if (gcm)
		*gcm = (struct gcm){ .library = library == GCM_FASTEST ? fastest : &openssl };
	return gcm;
}

void gcm_destroy(struct gcm *gcm)
{
	if (!gcm)
		return;
	EVP_CIPHER_CTX_free(gcm->context);
	OPENSSL_cleanse(gcm, sizeof(*gcm));
	free(gcm);
}

bool gcm_set_key(struct gcm *gcm, const uint8_t key[GCM_KEY_BYTES])
{
	return gcm->library->set_key(gcm, key);
}

static bool run(struct gcm *gcm, bool sealing, const struct gcm_message *message, uint8_t *tag)
{
	uint8_t iv[IV_BYTES] = { 0 };
	memcpy(iv, &message->nonce, sizeof(message->nonce));
	return gcm->library->run(gcm, sealing, iv, message, tag);
}

bool gcm_seal(struct gcm *gcm, const struct gcm_message *message, uint8_t tag[GCM_TAG_BYTES])
{
	return run(gcm, true, message, tag);
}

bool gcm_open(struct gcm *gcm, const struct gcm_message *message, const uint8_t tag[GCM_TAG_BYTES])
{
	uint8_t copy[GCM_TAG_BYTES];
	memcpy(copy, tag, sizeof(copy));
	return run(gcm, false, message, copy);
}

#include "crypto/digest.h"

#include <openssl/hmac.h>
#include <pthread.h>

static const EVP_MD *sha256;

/* With EVP_sha256() alone, the library looks the algorithm up, under a lock, for each digest. */
static void fetch_sha256(void)
{
	sha256 = EVP_MD_fetch(NULL, "SHA256", NULL) ?: EVP_sha256();
}

bool digest_sha256(const void *data, size_t bytes, uint8_t out[DIGEST_BYTES])
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, fetch_sha256);
	return EVP_Digest(data, bytes, out, NULL, sha256, NULL);
}

bool digest_hmac(const void *key, size_t key_bytes, const void *data, size_t bytes,
		 uint8_t out[DIGEST_BYTES])
{
	return HMAC(EVP_sha256(), key, (int)key_bytes, data, bytes, out, NULL);
}

bool digest_equal(const void *a, const void *b, size_t bytes)
{
	return !CRYPTO_memcmp(a, b, bytes);
}

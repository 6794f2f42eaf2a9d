#include "crypto/hkdf.h"

#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <string.h>

bool hkdf(const void *secret, size_t secret_bytes, const void *salt, size_t salt_bytes,
	  const char *info, void *out, size_t out_bytes)
{
	EVP_PKEY_CTX *kdf = EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, NULL);
	bool derived =
		kdf && EVP_PKEY_derive_init(kdf) > 0 &&
		EVP_PKEY_CTX_set_hkdf_md(kdf, EVP_sha256()) > 0 &&
		EVP_PKEY_CTX_set1_hkdf_salt(kdf, salt, (int)salt_bytes) > 0 &&
		EVP_PKEY_CTX_set1_hkdf_key(kdf, secret, (int)secret_bytes) > 0 &&
		EVP_PKEY_CTX_add1_hkdf_info(kdf, (const uint8_t *)info, (int)strlen(info)) > 0 &&
		EVP_PKEY_derive(kdf, out, &out_bytes) > 0;
	EVP_PKEY_CTX_free(kdf);
	return derived;
}

#include "cache/borrower/volume/seal.h"

#include <errno.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>
#include <stdlib.h>
#include <string.h>

#include "crypto/aead.h"

enum { KEYS_KEPT = 4096, ROOT_BYTES = 32 };

/* A salt's lowest bits. Since they go into the key, a page cannot be passed off as the other kind.
 */
enum { SALT_ENCRYPTS = 1, SALT_NOT_ZERO = 2 };

struct key {
	uint64_t salt; /* 0 for none */
	uint8_t bytes[GCM_KEY_BYTES];
};

struct roots {
	unsigned count;
	uint8_t each[VOLUME_SECRETS_MAX][ROOT_BYTES];
};

struct volume_keys {
	bool encrypt;
	atomic_uint_least64_t nonces;

	pthread_mutex_t lock; /* for what follows */
	uint64_t seed;
	struct roots roots;
	struct key own; /* a new one comes with each change of the secrets */
	struct tagger *spare;
	struct key proven[KEYS_KEPT]; /* by salt; each has opened a page */
};

struct tagger {
	struct volume_keys *keyring;
	struct tagger *next;
	struct key own;
	uint64_t salt; /* of the key in `gcm`, which has proved itself */
	struct gcm *gcm;

	/* The associated data. It includes the page only if that is not encrypted. */
	struct {
		uint8_t digest[sizeof(((struct shared_file *)0)->digest)];
		uint64_t index;
		uint8_t page[PAGE_BYTES];
	} proved;
};

static bool draw(struct volume_keys *keyring, uint64_t *out)
{
	if (!keyring->seed)
		return RAND_bytes((unsigned char *)out, sizeof(*out)) == 1;
	*out = random_next(&keyring->seed);
	return true;
}

struct volume_keys *volume_keys_create(bool encrypt, uint64_t seed)
{
	struct volume_keys *keyring = calloc(1, sizeof(*keyring));
	if (!keyring)
		return NULL;
	keyring->encrypt = encrypt;
	keyring->seed = seed;
	uint64_t first;
	if (!draw(keyring, &first)) {
		free(keyring);
		return NULL;
	}
	keyring->nonces = first >> 1; /* it never wraps to 0 */
	thread_init_lock(&keyring->lock);
	return keyring;
}

static void free_tagger(struct tagger *tagger)
{
	gcm_destroy(tagger->gcm);
	OPENSSL_cleanse(tagger, sizeof(*tagger));
	free(tagger);
}

void volume_keys_destroy(struct volume_keys *keyring)
{
	if (!keyring)
		return;
	for (struct tagger *tagger = keyring->spare, *next; tagger; tagger = next) {
		next = tagger->next;
		free_tagger(tagger);
	}
	pthread_mutex_destroy(&keyring->lock);
	OPENSSL_cleanse(keyring, sizeof(*keyring));
	free(keyring);
}

static bool derive(const uint8_t root[ROOT_BYTES], struct key *key)
{
	static const unsigned char info[] = "lendfs volume pages";
	size_t bytes = sizeof(key->bytes);
	EVP_PKEY_CTX *kdf = EVP_PKEY_CTX_new_id(EVP_PKEY_HKDF, NULL);
	bool derived = kdf && EVP_PKEY_derive_init(kdf) > 0 &&
		       EVP_PKEY_CTX_set_hkdf_md(kdf, EVP_sha256()) > 0 &&
		       EVP_PKEY_CTX_set1_hkdf_salt(kdf, (const unsigned char *)&key->salt,
						   sizeof(key->salt)) > 0 &&
		       EVP_PKEY_CTX_set1_hkdf_key(kdf, root, ROOT_BYTES) > 0 &&
		       EVP_PKEY_CTX_add1_hkdf_info(kdf, info, sizeof(info) - 1) > 0 &&
		       EVP_PKEY_derive(kdf, key->bytes, &bytes) > 0;
	EVP_PKEY_CTX_free(kdf);
	return derived;
}

static bool adopt(struct volume_keys *keyring, const struct roots *roots)
{
	if (!memcmp(roots, &keyring->roots, sizeof(*roots)))
		return true;
	struct key own;
	if (!draw(keyring, &own.salt))
		return false;
	own.salt = own.salt << 2 | SALT_NOT_ZERO | (keyring->encrypt ? SALT_ENCRYPTS : 0);
	if (!derive(roots->each[0], &own))
		return false;
	if (keyring->roots.count)
		memset(keyring->proven, 0, sizeof(keyring->proven));
	keyring->roots = *roots;
	keyring->own = own;
	OPENSSL_cleanse(&own, sizeof(own));
	return true;
}

int volume_keys_set(struct volume_keys *keyring, const struct volume_secret *secrets,
		    unsigned count)
{
	static const char label[] = "lendfs volume secret";
	assert(count && count <= VOLUME_SECRETS_MAX);
	struct roots roots = { .count = count };
	bool done = true;
	for (unsigned i = 0; done && i < count; i++)
		done = HMAC(EVP_sha256(), label, sizeof(label) - 1, secrets[i].bytes,
			    secrets[i].size, roots.each[i], NULL);
	pthread_mutex_lock(&keyring->lock);
	done = done && adopt(keyring, &roots);
	pthread_mutex_unlock(&keyring->lock);
	OPENSSL_cleanse(&roots, sizeof(roots));
	return done ? 0 : -ENOMEM;
}

static struct tagger *make_tagger(struct volume_keys *keyring)
{
	struct tagger *tagger = calloc(1, sizeof(*tagger));
	if (!tagger)
		return NULL;
	tagger->keyring = keyring;
	tagger->gcm = gcm_create(GCM_FASTEST);
	if (tagger->gcm)
		return tagger;
	free_tagger(tagger);
	return NULL;
}

struct tagger *tagger_take(struct volume_keys *keyring)
{
	pthread_mutex_lock(&keyring->lock);
	struct tagger *tagger = keyring->spare ?: make_tagger(keyring);
	if (tagger) {
		keyring->spare = tagger->next;
		if (tagger->own.salt != keyring->own.salt)
			tagger->salt = 0; /* its secret may be one that was withdrawn */
		tagger->own = keyring->own;
	}
	pthread_mutex_unlock(&keyring->lock);
	return tagger;
}

void tagger_return(struct tagger *tagger)
{
	if (!tagger)
		return;
	struct volume_keys *keyring = tagger->keyring;
	pthread_mutex_lock(&keyring->lock);
	tagger->next = keyring->spare;
	keyring->spare = tagger;
	pthread_mutex_unlock(&keyring->lock);
}

static void set_name(struct tagger *tagger, const struct shared_file *file, uint64_t index)
{
	memcpy(tagger->proved.digest, file->digest, sizeof(file->digest));
	tagger->proved.index = index;
}

static struct gcm_message prepare(struct tagger *tagger, uint64_t salt, uint64_t nonce,
				  const void *in, void *out)
{
	struct gcm_message message = { nonce, &tagger->proved, sizeof(tagger->proved), in, out, 0 };
	if (salt & SALT_ENCRYPTS) {
		message.associated_bytes -= PAGE_BYTES;
		message.bytes = PAGE_BYTES;
	} else {
		memcpy(out, memcpy(tagger->proved.page, in, PAGE_BYTES), PAGE_BYTES);
	}
	return message;
}

uint64_t tag_close(struct tagger *tagger, const struct shared_file *file, uint64_t index,
		   const void *page, struct record *record)
{
	const struct key *own = &tagger->own;
	set_name(tagger, file, index);
	record->nonce = ++tagger->keyring->nonces;
	struct gcm_message message = prepare(tagger, own->salt, record->nonce, page, record->page);
	bool closed = own->salt &&
		      (tagger->salt == own->salt || gcm_set_key(tagger->gcm, own->bytes)) &&
		      gcm_seal(tagger->gcm, &message, record->tag);
	tagger->salt = closed ? own->salt : 0;
	return tagger->salt;
}

/* With no `key`, it goes on with the one that it has. */
static bool open_with(struct tagger *tagger, const uint8_t *key, uint64_t salt,
		      const struct record *record, void *page)
{
	struct gcm_message message = prepare(tagger, salt, record->nonce, record->page, page);
	bool opened = (!key || gcm_set_key(tagger->gcm, key)) &&
		      gcm_open(tagger->gcm, &message, record->tag);
	tagger->salt = opened ? salt : 0;
	return opened;
}

/* A salt does not say which secret it goes with, so a new one is tried with each. */
static bool open_with_new_salt(struct tagger *tagger, uint64_t salt, const struct record *record,
			       void *page)
{
	struct volume_keys *keyring = tagger->keyring;
	struct key *kept = &keyring->proven[mix64(salt) % KEYS_KEPT];
	pthread_mutex_lock(&keyring->lock);
	struct key key = *kept;
	struct roots roots = keyring->roots;
	pthread_mutex_unlock(&keyring->lock);

	bool known = key.salt == salt;
	bool opened = known && open_with(tagger, key.bytes, salt, record, page);
	key.salt = salt;
	for (unsigned i = 0; !known && !opened && i < roots.count; i++)
		opened = derive(roots.each[i], &key) &&
			 open_with(tagger, key.bytes, salt, record, page);
	if (opened && !known) {
		pthread_mutex_lock(&keyring->lock);
		if (keyring->own.salt == tagger->own.salt)
			*kept = key;
		pthread_mutex_unlock(&keyring->lock);
	}
	OPENSSL_cleanse(&key, sizeof(key));
	OPENSSL_cleanse(&roots, sizeof(roots));
	return opened;
}

bool tag_open(struct tagger *tagger, const struct shared_file *file, uint64_t index, uint64_t salt,
	      const struct record *record, void *page)
{
	set_name(tagger, file, index);
	if (!(salt & SALT_NOT_ZERO))
		return false;
	if (salt == tagger->salt)
		return open_with(tagger, NULL, salt, record, page);
	return open_with_new_salt(tagger, salt, record, page);
}

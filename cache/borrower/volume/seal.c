#include "cache/borrower/volume/seal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "crypto/aead.h"
#include "crypto/hkdf.h"
#include "crypto/nonces.h"
#include "crypto/random.h"

enum { KEYS_CACHED = 4096, KEYS_EXPANDED = 8 };

/* A salt's lowest bits. They go into the key, so a page cannot be passed off as the other kind. */
enum { SALT_ENCRYPTS = 1, SALT_NOT_ZERO = 2 };

struct salted_key {
	uint64_t salt; /* 0 for none */
	uint64_t words[AES128_KEY_BYTES / sizeof(uint64_t)];
};

/* The same, where other threads read it. */
struct cached_key {
	atomic_uint_least64_t salt, words[2];
};

/* The digests of the cluster's secrets. */
struct root_keys {
	unsigned count;
	uint8_t each[VOLUME_SECRETS_MAX][DIGEST_BYTES];
};

struct volume_seal {
	bool encrypt;
	struct aead *aead;

	pthread_mutex_t lock; /* for changing what follows, and for reading `roots` */
	atomic_uint sequence; /* odd while a key is being changed */
	uint64_t seed;
	struct root_keys roots;
	struct cached_key own;		       /* a new one comes with each change of the secrets */
	struct cached_key proven[KEYS_CACHED]; /* by salt; each has opened a page */

	struct nonces nonces;
};

static bool draw(struct volume_seal *seal, uint64_t *out)
{
	if (!seal->seed)
		return random_fill(out, sizeof(*out));
	*out = random_next(&seal->seed);
	return true;
}

struct volume_seal *volume_seal_create(bool encrypt, uint64_t seed)
{
	struct volume_seal *seal = calloc(1, sizeof(*seal));
	if (!seal)
		return NULL;
	thread_init_lock(&seal->lock);
	seal->encrypt = encrypt;
	seal->seed = seed;
	seal->aead = aead_create_for_keys(AEAD_FASTEST, AES128_KEY_BYTES, 2 * thread_processors(),
					  KEYS_EXPANDED);
	uint64_t first;
	if (!seal->aead || !draw(seal, &first)) {
		volume_seal_destroy(seal);
		return NULL;
	}
	seal->nonces.after = first >> 1; /* it never wraps to 0 */
	return seal;
}

void volume_seal_destroy(struct volume_seal *seal)
{
	if (!seal)
		return;
	aead_destroy(seal->aead);
	pthread_mutex_destroy(&seal->lock);
	explicit_bzero(seal, sizeof(*seal));
	free(seal);
}

/* Under the lock. */
static void store_key(struct volume_seal *seal, struct cached_key *to, const struct salted_key *key)
{
	seal->sequence++;
	to->salt = key->salt;
	to->words[0] = key->words[0];
	to->words[1] = key->words[1];
	seal->sequence++;
}

/* A sequence lock, so that readers write to nothing that they share. */
static void load_key(struct volume_seal *seal, const struct cached_key *from,
		     struct salted_key *key)
{
	for (;;) {
		unsigned before = seal->sequence;
		*key = (struct salted_key){ from->salt, { from->words[0], from->words[1] } };
		if (before % 2 == 0 && before == seal->sequence)
			return;
		pthread_mutex_lock(&seal->lock); /* waits for the writer */
		pthread_mutex_unlock(&seal->lock);
	}
}

static bool derive(const uint8_t root[DIGEST_BYTES], struct salted_key *key)
{
	return hkdf(root, DIGEST_BYTES, &key->salt, sizeof(key->salt), "lendfs volume pages",
		    key->words, sizeof(key->words));
}

static bool set_roots(struct volume_seal *seal, const struct root_keys *roots)
{
	if (!memcmp(roots, &seal->roots, sizeof(*roots)))
		return true;
	struct salted_key own;
	if (!draw(seal, &own.salt))
		return false;
	own.salt = own.salt << 2 | SALT_NOT_ZERO | (seal->encrypt ? SALT_ENCRYPTS : 0);
	if (!derive(roots->each[0], &own))
		return false;
	for (unsigned i = 0; i < KEYS_CACHED; i++)
		if (seal->proven[i].salt)
			store_key(seal, &seal->proven[i], &(struct salted_key){ 0 });
	seal->roots = *roots;
	store_key(seal, &seal->own, &own);
	explicit_bzero(&own, sizeof(own));
	return true;
}

int volume_seal_set_secrets(struct volume_seal *seal, const struct volume_secret *secrets,
			    unsigned count)
{
	static const char label[] = "lendfs volume secret";
	assert(count && count <= VOLUME_SECRETS_MAX);
	struct root_keys roots = { .count = count };
	bool done = true;
	for (unsigned i = 0; done && i < count; i++)
		done = digest_hmac(label, sizeof(label) - 1, secrets[i].bytes, secrets[i].size,
				   roots.each[i]);
	pthread_mutex_lock(&seal->lock);
	done = done && set_roots(seal, &roots);
	pthread_mutex_unlock(&seal->lock);
	explicit_bzero(&roots, sizeof(roots));
	return done ? 0 : -ENOMEM;
}

/* What a tag proves besides the page. */
struct page_identity {
	uint8_t digest[sizeof(((struct shared_file *)0)->digest)];
	uint64_t index;
};

static struct page_identity identity_of(const struct shared_file *file, uint64_t index)
{
	struct page_identity identity = { .index = index };
	memcpy(identity.digest, file->digest, sizeof(identity.digest));
	return identity;
}

/* A page that is not encrypted is copied here, and the tag is of the copy. */
static struct aead_message message_of(const struct salted_key *key, uint64_t nonce,
				      const struct page_identity *identity, const void *in,
				      void *out)
{
	struct aead_message message = { key->words, nonce, identity,  sizeof(*identity),
					in,	    out,   PAGE_BYTES };
	if (!(key->salt & SALT_ENCRYPTS)) {
		message.in = in == out ? in : memcpy(out, in, PAGE_BYTES);
		message.out = NULL;
	}
	return message;
}

uint64_t volume_seal_page(struct volume_seal *seal, const struct shared_file *file, uint64_t index,
			  const void *page, void *out, struct page_seal *page_seal)
{
	const struct page_identity identity = identity_of(file, index);
	struct salted_key key;
	load_key(seal, &seal->own, &key);
	page_seal->nonce = nonces_draw(&seal->nonces);
	struct aead_message message = message_of(&key, page_seal->nonce, &identity, page, out);
	bool sealed = key.salt && aead_seal(seal->aead, &message, page_seal->tag);
	explicit_bzero(key.words, sizeof(key.words));
	return sealed ? key.salt : 0;
}

static bool open_with(struct volume_seal *seal, const struct salted_key *key,
		      const struct page_identity *identity, const struct page_seal *page_seal,
		      const void *in, void *out)
{
	struct aead_message message = message_of(key, page_seal->nonce, identity, in, out);
	return aead_open(seal->aead, &message, page_seal->tag);
}

static struct cached_key *cache_slot(struct volume_seal *seal, uint64_t salt)
{
	return &seal->proven[mix64(salt) % KEYS_CACHED];
}

/* A salt does not say which secret it goes with, so a new one is tried with each. */
static bool open_with_new_salt(struct volume_seal *seal, uint64_t salt,
			       const struct page_identity *identity,
			       const struct page_seal *page_seal, void *page)
{
	pthread_mutex_lock(&seal->lock);
	struct root_keys roots = seal->roots;
	uint64_t own_salt = seal->own.salt;
	pthread_mutex_unlock(&seal->lock);

	_Alignas(uint64_t) uint8_t sealed[PAGE_BYTES]; /* the wrong key garbles the page */
	memcpy(sealed, page, PAGE_BYTES);
	struct salted_key key = { .salt = salt };
	bool opened = false;
	for (unsigned i = 0; !opened && i < roots.count; i++)
		opened = derive(roots.each[i], &key) &&
			 open_with(seal, &key, identity, page_seal, sealed, page);

	pthread_mutex_lock(&seal->lock);
	if (opened && seal->own.salt == own_salt) /* or its secret may have been withdrawn */
		store_key(seal, cache_slot(seal, salt), &key);
	pthread_mutex_unlock(&seal->lock);
	explicit_bzero(&key, sizeof(key));
	explicit_bzero(&roots, sizeof(roots));
	return opened;
}

bool volume_seal_open(struct volume_seal *seal, const struct shared_file *file, uint64_t index,
		      uint64_t salt, const struct page_seal *page_seal, void *page)
{
	if (!(salt & SALT_NOT_ZERO))
		return false;
	const struct page_identity identity = identity_of(file, index);
	struct salted_key key;
	load_key(seal, cache_slot(seal, salt), &key);
	bool opened = key.salt == salt ? open_with(seal, &key, &identity, page_seal, page, page)
				       : open_with_new_salt(seal, salt, &identity, page_seal, page);
	explicit_bzero(&key, sizeof(key));
	return opened;
}

/* cache/borrower/volume/seal.h: seals shared pages, so that any node with the cluster's secret can
 * prove a page's name and bytes. Each start draws a salt, derives its key from that and the secret,
 * and counts its nonces from a random number. The salt travels with the page. Threads: any. A
 * tagger is one thread's from take until return. */
#pragma once

#include "cache/borrower/volume.h"
#include "cache/wire/messages.h"

struct volume_keys;
struct tagger;

struct volume_keys *volume_keys_create(bool encrypt,
				       uint64_t seed); /* a seed of 0 draws real salts */
void volume_keys_destroy(struct volume_keys *keyring); /* accepts NULL */

/* As borrower_set_secrets. On failure the old ones stay. */
int volume_keys_set(struct volume_keys *keyring, const struct volume_secret *secrets,
		    unsigned count);

struct tagger *tagger_take(struct volume_keys *keyring); /* NULL without memory */
void tagger_return(struct tagger *tagger);		 /* accepts NULL */

/* Returns the salt, or 0 on failure. */
uint64_t tag_close(struct tagger *tagger, const struct shared_file *file, uint64_t index,
		   const void *page, struct record *record);

/* True only if `page` now holds what a node with one of the secrets sealed under this name. */
bool tag_open(struct tagger *tagger, const struct shared_file *file, uint64_t index, uint64_t salt,
	      const struct record *record, void *page);

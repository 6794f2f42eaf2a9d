/* cache/borrower/volume/seal.h: seals shared pages, so that any node with the cluster's secret can
 * prove a page's name and bytes. Each start draws a salt, derives its key from that and the secret,
 * and counts its nonces from a random number. The salt travels with the page.
 * Threads: any. Only a new salt or new secrets take its lock, and nothing is taken under that. */
#pragma once

#include "cache/borrower/volume.h"
#include "cache/wire/messages.h"

struct volume_seal;

/* A seed of 0 draws real salts. NULL without memory. */
struct volume_seal *volume_seal_create(bool encrypt, uint64_t seed);
void volume_seal_destroy(struct volume_seal *seal); /* wipes the keys; accepts NULL */

/* As borrower_set_secrets. On failure the old ones stay. */
int volume_seal_set_secrets(struct volume_seal *seal, const struct volume_secret *secrets,
			    unsigned count);

/* Writes the page as it is to travel to `out`. Returns the salt, or 0 on failure. */
uint64_t volume_seal_page(struct volume_seal *seal, const struct shared_file *file, uint64_t index,
			  const void *page, void *out, struct page_seal *page_seal);

/* In place. True only if `page` now holds what a node with one of the secrets sealed under this
 * name. */
bool volume_seal_open(struct volume_seal *seal, const struct shared_file *file, uint64_t index,
		      uint64_t salt, const struct page_seal *page_seal, void *page);

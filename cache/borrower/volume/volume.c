/* The volume's secrets, and which version of each file is shared. */
#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "crypto/digest.h"

uint64_t shared_name(const struct shared_file *file, uint64_t index)
{
	uint64_t words[2];
	memcpy(words, file->digest, sizeof(words));
	uint64_t hash = mix64(words[0] ^ mix64(words[1] + index / EXTENT_PAGES)) | 1ULL << 63;
	return hash / EXTENT_PAGES * EXTENT_PAGES + index % EXTENT_PAGES;
}

static struct volume *create_volume(struct borrower *borrower)
{
	const struct borrower_options *options = &borrower->options;
	struct volume *volume = calloc(1, sizeof(*volume));
	if (!volume)
		return NULL;
	volume->seal = volume_seal_create(options->encrypt, options->seed);
	if (!volume->seal || rendezvous_reserve(&volume->rendezvous, RPC_PEER_IDS_MAX)) {
		volume_destroy(volume);
		return NULL;
	}
	volume->id = rendezvous_id(options->volume ?: "");
	if (options->seed || getrandom(&volume->reader, sizeof(volume->reader), 0) < 0)
		volume->reader = random_next(&borrower->random);
	volume->started_at = options->now();
	volume->has_unmet = true;
	return volume;
}

void volume_destroy(struct volume *volume)
{
	if (!volume)
		return;
	volume_seal_destroy(volume->seal);
	rendezvous_destroy(&volume->rendezvous);
	free(volume);
}

int borrower_set_secrets(struct borrower *borrower, const struct volume_secret *secrets,
			 unsigned count)
{
	pthread_mutex_lock(&borrower->lock);
	struct volume *volume = borrower->volume ?: create_volume(borrower);
	int err = volume ? volume_seal_set_secrets(volume->seal, secrets, count) : -ENOMEM;
	if (!borrower->volume && err)
		volume_destroy(volume);
	else if (!borrower->volume)
		borrower->volume = volume;
	if (!err && borrower->options.volume && *borrower->options.volume)
		borrower->volume_id = volume->id;
	pthread_mutex_unlock(&borrower->lock);
	return err;
}

void volume_unshare(struct cached_file *file)
{
	free(file->shared);
	file->shared = NULL;
	file->sharing = SHARING_OFF;
}

struct shared_file volume_version(const struct borrower *borrower, const struct cached_file *file)
{
	struct shared_file version = { 0 };
	if (!file)
		return version;
	struct catalog *catalog = catalog_lock_file(borrower, file);
	if (file->shared)
		version = *file->shared;
	catalog_unlock(catalog);
	return version;
}

/* Fills that were begun under the name may be of other bytes than it stands for. */
static void withdraw(struct cached_file *file)
{
	if (!file->shared)
		return;
	list_for_each (at, &file->guards)
		container_of(at, struct range_guard, link)->invalidated = true;
	volume_unshare(file);
}

static bool share(struct borrower *borrower, struct cached_file *file,
		  const struct shared_file *version)
{
	struct volume *volume = borrower->volume;
	if (file->shared &&
	    memcmp(file->shared->digest, version->digest, sizeof(version->digest)) != 0)
		withdraw(file);
	if (!volume || file->changes || !class_is_pooled(borrower, file->class))
		return false;
	if (!file->shared && !(file->shared = malloc(sizeof(*file->shared))))
		return false;
	*file->shared = *version;
	file->sharing = version->sharing;
	if (!volume->used) {
		volume->used = true;
		homes_follow(borrower);
	}
	return true;
}

bool borrower_share(struct borrower *borrower, struct cached_file *file, const void *identity,
		    size_t identity_bytes, uint64_t file_size, bool settled)
{
	uint8_t digest[DIGEST_BYTES];
	if (!file || !identity || !digest_sha256(identity, identity_bytes, digest)) {
		borrower_unshare(borrower, file);
		return false;
	}
	struct shared_file version = { .size = file_size,
				       .sharing = settled ? SHARING_SETTLED : SHARING_UNSETTLED };
	memcpy(version.digest, digest, sizeof(version.digest));
	pthread_mutex_lock(&borrower->lock);
	struct catalog *catalog = catalog_lock_file(borrower, file);
	bool shared = share(borrower, file, &version);
	bool leaves = shared && settled && file->block_count && borrower->volume->has_homes;
	catalog_unlock(catalog);
	pthread_mutex_unlock(&borrower->lock);
	/* It is read from the volume alone, so its private pages would only take room. */
	if (leaves)
		entries_visit(borrower, file, 0, INDEX_LIMIT, entry_abandon, borrower);
	return shared;
}

void borrower_unshare(struct borrower *borrower, struct cached_file *file)
{
	if (!file)
		return;
	struct catalog *catalog = catalog_lock_file(borrower, file);
	withdraw(file);
	catalog_unlock(catalog);
}

/* With no home at all, the private pool serves. */
void volume_open_fill(const struct borrower *borrower, struct fill *fill)
{
	const struct cached_file *file = fill->guard.file;
	if (!file || !file->shared || fill->guard.invalidated || !borrower->volume->has_homes)
		return;
	fill->shared.file = *file->shared;
	fill->shared.not_private = file_is_in_volume(file);
}

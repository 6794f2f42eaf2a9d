#include "fs/naming.h"

#include <endian.h>
#include <limits.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/state.h"

enum { STORES_MOST = 64, VOLUME_NAME_BYTES = 64 };

struct naming {
	char name[VOLUME_NAME_BYTES]; /* padded with zeros */
	EVP_MD *sha256;
	pthread_mutex_t lock; /* for adding a store */
	atomic_uint store_count;
	struct store stores[STORES_MOST]; /* the root's is first */
};

/* What an identity is the digest of. Nodes of all releases must agree on it. Numbers are
 * little-endian, and the path ends at its last byte. */
struct description {
	char volume[VOLUME_NAME_BYTES];
	struct origin {
		uint64_t store, inode, birth;
	} root, file;
	uint64_t size, mtime_ns, ctime_ns;
	char path[PATH_MAX];
};

struct naming *naming_create(const char *name, const struct sighting *root, int fd)
{
	struct naming *naming = calloc(1, sizeof(*naming));
	if (!naming)
		return NULL;
	snprintf(naming->name, sizeof(naming->name), "%s", name);
	pthread_mutex_init(&naming->lock, NULL);
	naming->sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
	if (!naming->sha256) {
		naming_destroy(naming);
		return NULL;
	}
	naming_meet(naming, &root->key, fd);
	naming_observe(naming, root);
	return naming;
}

void naming_destroy(struct naming *naming)
{
	if (!naming)
		return;
	EVP_MD_free(naming->sha256);
	pthread_mutex_destroy(&naming->lock);
	free(naming);
}

struct store *naming_store(struct naming *naming, const struct file_key *key)
{
	for (unsigned i = 0, count = naming->store_count; i < count; i++)
		if (naming->stores[i].device == key->device)
			return &naming->stores[i];
	return NULL;
}

void naming_meet(struct naming *naming, const struct file_key *key, int fd)
{
	if (naming_store(naming, key) || naming->store_count == STORES_MOST)
		return;
	struct backing_traits traits = backing_traits(fd);
	pthread_mutex_lock(&naming->lock);
	if (!naming_store(naming, key) && naming->store_count < STORES_MOST) {
		struct store *store = &naming->stores[naming->store_count];
		store->device = key->device;
		store->traits = traits;
		store->clock.many = traits.clients_stamp;
		naming->store_count++;
	}
	pthread_mutex_unlock(&naming->lock);
}

void naming_observe(struct naming *naming, const struct sighting *sighting)
{
	struct store *store = naming_store(naming, &sighting->key);
	if (store)
		settling_learn(&store->clock, clock_nanoseconds(sighting->attributes.st_ctim),
			       clock_now(), clock_today());
}

static struct origin origin_of(const struct store *store, const struct inode *inode)
{
	bool birth_travels = inode->has_birth_time || !store->traits.remote || store->traits.nfs;
	return (struct origin){ htole64(store->traits.id), htole64(inode->key.inode),
				htole64(birth_travels ? inode->key.birth : 0) };
}

bool naming_identify(struct naming *naming, struct inode *inode, const struct file_stamp *stamp,
		     bool linked, struct file_identity *out)
{
	const struct store *store = naming_store(naming, &inode->key);
	if (!store || store->traits.image)
		return false;
	struct description it;
	memcpy(it.volume, naming->name, sizeof(it.volume));
	it.root = origin_of(&naming->stores[0], inode->fs->inodes.root);
	it.file = origin_of(store, inode);
	it.size = htole64(stamp->size);
	it.mtime_ns = htole64(stamp->mtime_ns);
	it.ctime_ns = htole64(stamp->ctime_ns);

	/* Nodes may come to a file by different links. Its birth tells it apart without them. */
	if (linked && it.file.birth)
		it.path[0] = '\0';
	else if (!inode_path(inode, it.path, sizeof(it.path)))
		return false;
	return EVP_Digest(&it, offsetof(struct description, path) + strlen(it.path), out->bytes,
			  NULL, naming->sha256, NULL);
}

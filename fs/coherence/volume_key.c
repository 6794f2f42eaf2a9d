#include "fs/coherence/volume_key.h"

#include <endian.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "crypto/digest.h"
#include "fs/state.h"

enum { VOLUME_NAME_BYTES = 64 };

struct naming {
	char name[VOLUME_NAME_BYTES]; /* padded with zeros */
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

struct naming *naming_create(const char *name)
{
	struct naming *naming = calloc(1, sizeof(*naming));
	if (naming)
		snprintf(naming->name, sizeof(naming->name), "%s", name);
	return naming;
}

void naming_destroy(struct naming *naming)
{
	free(naming);
}

static struct origin origin_of(const struct inode *inode)
{
	const struct store *store = inode->store;
	bool birth_travels = inode->has_birth_time || !store->traits.remote || store->traits.nfs;
	return (struct origin){ htole64(store->traits.id), htole64(inode->key.inode),
				htole64(birth_travels ? inode->key.birth : 0) };
}

bool naming_identify(struct naming *naming, struct inode *inode, const struct file_stamp *stamp,
		     bool linked, struct file_identity *out)
{
	const struct inode *root = inode->fs->inodes.root;
	if (!root->store->known || !inode->store->known || inode->store->traits.image)
		return false;
	struct description it;
	memcpy(it.volume, naming->name, sizeof(it.volume));
	it.root = origin_of(root);
	it.file = origin_of(inode);
	it.size = htole64(stamp->size);
	it.mtime_ns = htole64(stamp->mtime_ns);
	it.ctime_ns = htole64(stamp->ctime_ns);

	/* Nodes may come to a file by different links. Its birth tells it apart without them. */
	if (linked && it.file.birth)
		it.path[0] = '\0';
	else if (!inode_path(inode, it.path, sizeof(it.path)))
		return false;
	return digest_sha256(&it, offsetof(struct description, path) + strlen(it.path), out->bytes);
}

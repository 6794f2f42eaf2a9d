#include "fs/coherence/volume_key.h"

#include <endian.h>

#include "crypto/digest.h"

enum { VOLUME_NAME_BYTES = 64 };

/* What a key is the digest of. All nodes must agree on it. Numbers are little-endian, and the
 * path ends at its last byte. */
struct key_input {
	char volume[VOLUME_NAME_BYTES]; /* padded with zeros */
	struct origin {
		uint64_t store, inode, birth;
	} root, file;
	uint64_t size, mtime_ns, ctime_ns;
	char path[PATH_MAX];
};

static struct origin origin_of(const struct inode *inode)
{
	const struct store *store = inode->store;
	bool birth_travels = inode->has_birth_time || !store->traits.remote || store->traits.nfs;
	return (struct origin){ htole64(store->traits.id), htole64(inode->key.inode),
				htole64(birth_travels ? inode->key.birth : 0) };
}

bool volume_key_of(struct inode *inode, const struct file_stamp *stamp, bool linked,
		   struct volume_key *out)
{
	const struct inode *root = inode->fs->root;
	if (!root->store->known || !inode->store->known || inode->store->traits.image)
		return false;
	struct key_input it;
	memset(it.volume, 0, sizeof(it.volume));
	memcpy(it.volume, inode->fs->volume, strnlen(inode->fs->volume, sizeof(it.volume) - 1));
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
	return digest_sha256(&it, offsetof(struct key_input, path) + strlen(it.path), out->bytes);
}

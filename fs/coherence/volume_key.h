/* fs/coherence/volume_key.h: names the versions of a shared volume's files, alike on every node
 * that sees the same store and on no other.
 * Threads: any. */
#pragma once

#include "fs/inode/inode.h"

struct volume_key {
	uint8_t bytes[32];
};

/* Fails if the file has no path, or its store is unknown or an image. `linked` says that it has
 * several names. It takes the inode table's lock. */
bool volume_key_of(struct inode *inode, const struct file_stamp *stamp, bool linked,
		   struct volume_key *out);

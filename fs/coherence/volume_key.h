/* fs/coherence/volume_key.h: names the versions of a shared volume's files, alike on every node
 * that sees the same store and on no other. Threads: any. */
#pragma once

#include "fs/inode/inode.h"

struct file_identity {
	uint8_t bytes[32];
};

struct naming;

struct naming *naming_create(const char *name); /* NULL without memory */
void naming_destroy(struct naming *naming);	/* accepts NULL */

/* Fails if the file has no path, or its store is unknown or an image. `linked` says that it has
 * several names. It takes the inode table's lock. */
bool naming_identify(struct naming *naming, struct inode *inode, const struct file_stamp *stamp,
		     bool linked, struct file_identity *out);

/* fs/naming.h: names the versions of a shared volume's files, alike on every node that sees the
 * same store and on no other, and keeps what is known of the file systems that the volume spans.
 * Threads: any. Its lock is a leaf. */
#pragma once

#include "fs/inode.h"
#include "fs/settling.h"

struct file_identity {
	uint8_t bytes[32];
};

/* One file system. It lasts as long as the volume. */
struct store {
	uint64_t device; /* this node's number for it, which is in no identity */
	struct backing_traits traits;
	struct store_clock clock;
};

struct naming;

/* `root` is open as `fd`. NULL without memory. */
struct naming *naming_create(const char *name, const struct sighting *root, int fd);
void naming_destroy(struct naming *naming); /* accepts NULL */

/* The store that a file lies on; NULL if it has not been met, or there are too many. */
struct store *naming_store(struct naming *naming, const struct file_key *key);

/* Meets the store of a file that is open as `fd`, unless it is known. */
void naming_meet(struct naming *naming, const struct file_key *key, int fd);

/* Learns what it can of the store's clock. */
void naming_observe(struct naming *naming, const struct sighting *sighting);

/* Fails if the file has no path, or its store is unknown or an image. `linked` says that it has
 * several names. It takes the inode table's lock. */
bool naming_identify(struct naming *naming, struct inode *inode, const struct file_stamp *stamp,
		     bool linked, struct file_identity *out);

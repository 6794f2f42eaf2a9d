/* fs/ops/entry.h: finds a directory's entries in the store, and says what the kernel is to be told
 * of them.
 * Threads: any that is serving a request. */
#pragma once

#include "fs/coherence/file_state.h"

/* Fills in what the kernel is to be told of a file, and checks it for outside changes. Returns
 * what file_state_report does. */
bool entry_describe(struct inode *inode, const struct stat_snapshot *snapshot,
		    enum report_wait wait, struct fuse_entry_param *entry);

/* Looks a name up in `parent`, open as `directory`, and counts a lookup of the inode. */
int entry_find(struct inode *parent, int directory, const char *name, struct inode **inode,
	       struct fuse_entry_param *entry);

/* The same for a listing, which must neither mount anything nor wait for the kernel. Fails with
 * -EAGAIN for an entry that is better left to a lookup. */
int entry_find_for_readdir(struct inode *parent, int directory, const char *name,
			   struct inode **inode, struct fuse_entry_param *entry);

/* Call it after replying to a request that may have changed the name. */
void entry_changed(struct inode *parent, const char *name);

/* Like entry_find, for a file that is open as `fd`. `name` may be NULL. */
int entry_adopt(struct inode *parent, const char *name, int fd, struct inode **inode,
		struct stat_snapshot *snapshot);

/* How long the kernel may trust what it is told, in seconds. */
double entry_trust_seconds(const struct fs *fs);

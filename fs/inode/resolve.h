/* fs/inode/resolve.h: gets from an inode to its backing file: by a descriptor if there is one, else
 * by its names, one at a time from the nearest directory that has a descriptor. No symbolic link or
 * ".." is ever followed, since either could lead back into the mount. A file that no known name
 * leads to gives -ESTALE, on which the kernel looks its path up again.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/inode/inode.h"

/* Gives a descriptor in use, which may be O_PATH. It proves no right to the file. */
int resolve_inode(struct inode *inode, struct descriptor **out);

int resolve_stat(struct inode *inode, enum freshness freshness, struct stat_snapshot *out);

/* Opens the file if its own permissions let the caller. */
int resolve_open(struct inode *inode, int flags, struct descriptor **out);

/* Opens a file to which the caller has already proved its right, which may since have gone. */
int resolve_open_again(struct inode *inode, int flags, struct descriptor **out);

/* Opens the file as the caller would by its path, and stats it. Gives -ESTALE unless every name
 * by which the kernel may have come still leads the caller to it. */
int resolve_open_by_path(struct inode *inode, int flags, struct descriptor **out,
			 struct stat_snapshot *snapshot);

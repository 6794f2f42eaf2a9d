/* fs/coherence/change.h: brackets a change that is made through the mount, so that the stamp which
 * it leaves is not taken for someone else's change.
 * Threads: any, with no lock held. The inode must be held. */
#pragma once

#include "fs/coherence/file_state.h"

struct store_change {
	struct file_state *state; /* NULL if the file is not regular: then nothing is done */
	int fd;			  /* may be set to -1 before the end */
	struct file_change what;
};

/* `before` is a fresh snapshot, or NULL. Fails only if the inode has no state yet. */
int change_begin(struct store_change *change, struct inode *inode, int fd,
		 const struct stat_snapshot *before, bool resizes);
void change_begin_writing(struct store_change *change, struct file_state *state, int fd,
			  enum write_path path, uint64_t max_size);

/* Returns whether it took a snapshot, and left it in `after`. No close need follow a change other
 * than a write, so that ends as change_writer_closed does. */
bool change_end(struct store_change *change, struct stat_snapshot *after);

void change_writer_closed(struct file_state *state); /* see coherence_leave */

/* A change that was abandoned (fs/request/request.h) in the store may still land. Later ones must
 * wait for it by the first of these, as must the release of a lock. The second says that it has. */
void change_await_abandoned(struct file_state *state);
void change_abandoned_landed(struct inode *inode);

/* The kernel was told that a change had failed, though it may have been made. */
void change_disown(struct inode *inode);

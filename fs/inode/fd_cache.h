/* fs/inode/fd_cache.h: keeps the descriptors of backing files within the process's limit.
 * Ownership: a descriptor may sit in one owner's slot, from which it vanishes when room is needed;
 * the owner then opens it again. It is closed once it has neither a slot nor a user.
 * Threads: any. Slots are read and written only here. */
#pragma once

#include "fs/state.h"

/* In the order in which they are given up. */
enum rank {
	RANK_SPARE, /* saves work: a directory that was used lately */
	RANK_OPEN,  /* stands for a program's open file, which could be renamed behind the mount */
	RANK_KEPT,  /* cannot be opened again, or holds locks */
	RANK_COUNT
};

struct descriptor {
	int fd;
	int flags;	     /* as opened */
	atomic_bool advised; /* the backing store has been told not to read ahead */
	struct inode *inode; /* may be set for a regular file, which then hears of a failed close */

	struct work closing;
	struct fd_cache *all;
	struct descriptor **slot;
	struct list link;
	enum rank rank;
	unsigned users;
};

/* Takes a share of the process's limit. The rest is for peers, and for descriptors in passing. */
struct fd_cache *fd_cache_create(void); /* for free(); NULL without memory */

/* Like openat, with the thread's credentials. The caller is the new descriptor's one user. With no
 * name it duplicates `directory`. */
int descriptor_open(struct fd_cache *all, int directory, const char *name, int flags, mode_t mode,
		    struct descriptor **out);

/* Opens the same file anew, whether or not it still has a name. */
int descriptor_reopen(const struct descriptor *descriptor, int flags, struct descriptor **out);

/* Shares the open file description, which needs no permission. */
int descriptor_duplicate(const struct descriptor *descriptor, struct descriptor **out);

/* Puts a descriptor that is in use and has no slot into `slot`, if that is empty. Whichever is
 * there then gets `rank`. Fails with -ENFILE if too many are RANK_KEPT. */
int descriptor_keep(struct descriptor *descriptor, struct descriptor **slot, enum rank rank);

struct descriptor *descriptor_use(struct fd_cache *all, struct descriptor **slot); /* or NULL */
void descriptor_put(struct descriptor *descriptor);		      /* ends a use; accepts NULL */
void descriptor_drop(struct fd_cache *all, struct descriptor **slot); /* empties the slot */
struct descriptor *descriptor_take(struct fd_cache *all, struct descriptor **slot); /* and uses */

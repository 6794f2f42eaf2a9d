/* fs/inode/inode.h: the files that the kernel knows, and the names by which they can be found
 * again. An inode holds no descriptor unless it must, so the kernel may remember any number of
 * them. Ownership: an inode lives while the kernel, a child's name or a holder refers to it. A call
 * (fs/request/request.h) holds those that it names.
 * Threads: any. */
#pragma once

#include <pthread.h>

#include "base/table.h"
#include "fs/store/store.h"

enum { NAME_BYTES_MAX = 1024, PROBE_NODE = 2 /* the root's is 1; see fs/coherence/size_probe.h */ };

struct inode {
	struct table_item by_node; /* its key is the node id, which is never reused */
	struct table_item by_key;
	struct fs *fs;
	struct store *store;
	struct file_key key;
	struct file_state *_Atomic state; /* a regular file's, from its first open or change */
	struct descriptor *anchor;	  /* a slot for an O_PATH descriptor */
	struct descriptor *retry_anchor;  /* another, from the lookup to the open of a retry */
	atomic_uint references;
	atomic_uint moves; /* counts changes through the mount to its names or its entries */
	atomic_uint reported_size; /* a digest of the size given to the kernel: see note_reported */
	atomic_uint reported_ctime;	   /* the low bits of the ctime that went with it */
	atomic_uint fresh_names, fresh_at; /* a directory's: see fresh_name_note */
	atomic_uint abandoned_changes;	   /* see change_await_abandoned */
	atomic_ushort listers; /* a directory's: listings that are looking at its entries */
	atomic_ushort refused; /* a digest of the users whose refusal was put off: see
				  fs/coherence/estale_retry.h */
	uint16_t type;	       /* S_IFMT bits */
	atomic_bool displaced; /* it has lost a name behind the mount */
	atomic_bool
		seen_accessible; /* the kernel has seen it other than as root's, with mode 000 */
	bool has_birth_time;
	atomic_bool set_id;	      /* it was set-user-ID or set-group-ID when last seen */
	atomic_bool has_silly_rename; /* an entry was removed while open, which NFS does by renaming
					 it */

	/* Under the table's lock. */
	uint64_t lookups;
	struct name *names; /* newest first; a directory has one at most */
	struct list handles;
};

struct inodes {
	pthread_mutex_t lock;
	struct table by_node, by_key, names;
	struct inode *_Atomic root; /* those that it has replaced last until the end */
	uint64_t last_node;
	atomic_uint_least64_t
		open_bytes; /* of the files that are open, by their sizes at the time */
	size_t peak;	    /* the most inodes since memory was last given back */
};

static inline uint64_t inode_node(const struct inode *inode)
{
	return inode->by_node.key;
}

static inline bool inode_is_remote(const struct inode *inode)
{
	return store_is_remote(inode->store);
}

int inodes_init(struct fs *fs);
struct inode *inode_create_root(struct fs *fs, const struct stat_snapshot *snapshot); /* or NULL */
size_t inodes_count(struct fs *fs);

/* Calls `visit` on each inode, under the table's lock. */
void inodes_visit(struct fs *fs, void (*visit)(struct inode *));

/* Frees every inode, and the handles that are still open. No other thread may be left. */
void inodes_destroy(struct fs *fs);

struct inode *inode_hold_node(struct fs *fs, uint64_t node);		/* held; or NULL */
struct inode *inode_find(struct fs *fs, const struct file_key *key);	/* held; or NULL */
struct inode *inode_find_named(struct inode *parent, const char *name); /* held; or NULL */
struct inode *inode_hold(struct inode *inode);
void inode_put(struct inode *inode); /* accepts NULL */

/* A directory entry, as seen in the backing directory. */
struct found_entry {
	struct inode *parent;
	const char *name; /* NULL for a file made without one */
	struct stat_snapshot snapshot;
	bool crosses;	      /* into another store */
	bool may_be_outdated; /* a rename could have overtaken the sighting... */
	unsigned moves;	      /* ...if the parent's count is no longer this */
};

/* Counts one lookup by the kernel. Fails with -EAGAIN if the finding is outdated. */
int inode_learn(const struct found_entry *found, struct inode **out);
void inode_remember(struct inode *inode); /* the same, by no name */
void inode_forget(struct inode *inode, uint64_t lookups);

/* Records that a name now leads to `inode`, or with NULL to nothing that is known. */
void inode_rename(struct inode *parent, const char *name, struct inode *inode);

/* Forgets a name that was found missing, unless the parent's `moves` has changed since. */
void inode_name_missing(struct inode *parent, const char *name, unsigned moves);

/* A copy of one of an inode's names. */
struct inode_name {
	struct inode *parent; /* held */
	uint64_t seen_at;
	char name[NAME_BYTES_MAX + 1];
};

bool inode_get_name(struct inode *inode, unsigned index,
		    struct inode_name *out); /* false past the last */

/* The path by its newest names, from the mount's root and with no leading slash. False if it has
 * none, or if that does not fit. */
bool inode_path(struct inode *inode, char *out, size_t size);

/* The known names in a directory, each ended by a zero, for the caller to free; or NULL. */
char *inode_child_names(struct inode *directory, size_t *bytes);

bool inode_has_name(struct inode *inode);
bool inode_is_open(struct inode *inode);

/* Any descriptor that the inode or its handles have, in use; or NULL. */
struct descriptor *inode_descriptor(struct inode *inode);

/* fs/inode/inode.h: the files that the kernel knows, and the names by which they can be found
 * again. An inode keeps no descriptor (an anchor) unless it must, so the kernel may remember any
 * number of them.
 * Ownership: an inode lives while the kernel, a child's name or an inode_hold refers to it.
 * Threads: any. */
#pragma once

#include "base/table.h"
#include "fs/inode/fd_cache.h"
#include "fs/state.h"
#include "fs/store/store.h"

enum { NAME_BYTES_MAX = 1024, PROBE_NODE = 2 /* the root's is 1; see fs/coherence/size_probe.h */ };

/* Whether the kernel has a retired inode for the same file, and if so whether that may change it.
 */
enum __attribute__((packed)) twin { TWIN_NONE, TWIN_READS, TWIN_WRITES };

struct inode {
	struct table_item by_node; /* its key is the node id, which is never reused */
	struct table_item by_key;
	struct fs *fs;
	struct store *store;
	struct file_key key;
	struct file_state *_Atomic state; /* a regular file's, from its first open or change */
	struct descriptor *anchor;	  /* a slot for an O_PATH descriptor */
	struct descriptor *retry_anchor;  /* another, from the lookup to the open of a retry */
	struct inode *elder; /* held: the file's first retired inode, which keeps its locks */
	atomic_uint references;
	atomic_uint moves; /* counts changes through the mount to its names or its entries */
	atomic_uint reported_size;	   /* a digest of the size that the kernel was given */
	atomic_uint reported_ctime;	   /* the low bits of the one that went with it */
	atomic_uint fresh_names, fresh_at; /* a directory's: see fs/ops/fresh_names.h */
	atomic_uint abandoned_changes;	   /* see change_await_abandoned */
	atomic_ushort listers; /* a directory's: readdirs that are at its entries' attributes */
	atomic_ushort refused; /* a digest of the users in estale_retry_defer_refusal */
	uint16_t type;	       /* S_IFMT bits */
	bool has_birth_time;
	enum twin twin;		      /* as it was when this one was made */
	_Atomic enum twin retired;    /* what it is to its twins, once lookups pass it over */
	atomic_bool displaced;	      /* it has lost a name behind the mount */
	atomic_bool seen_accessible;  /* by the kernel, other than as root's with mode 000 */
	atomic_bool set_id;	      /* it was set-user-ID or set-group-ID when last seen */
	atomic_bool has_silly_rename; /* an entry was removed while open, so NFS has renamed it */

	/* Under the table's lock. */
	uint64_t lookups;
	struct name *names;  /* newest first; a directory has one at most */
	struct list handles; /* by their handle_fds */
};

/* The slots of an open handle (fs/io/handle.h), any of which leads to the file without a path. */
struct handle_fds {
	struct list link;
	struct descriptor *plain;   /* for everything but reads that bypass the store's cache */
	struct descriptor *direct;  /* O_RDONLY | O_DIRECT */
	struct descriptor *located; /* O_PATH, until the file is opened in the store */
};

struct inodes {
	pthread_mutex_t lock;
	struct table by_node, by_key, names;
	uint64_t last_node;
	size_t peak; /* the most inodes since memory was last given back */
};

static inline uint64_t inode_node(const struct inode *inode)
{
	return inode->by_node.key;
}

static inline bool inode_is_remote(const struct inode *inode)
{
	return store_is_remote(inode->store);
}

/* Whether the inode's store is mounted with this flag of statvfs's, and the mount is not. */
static inline bool inode_is_barred(const struct inode *inode, unsigned long flag)
{
	return inode->store->known && inode->store->traits.flags & inode->fs->guarded_flags & flag;
}

/* The number that programs see for one of the store's, which no other device's file shares. */
ino_t inode_shown_number(const struct inode *on_device, ino_t number);

/* The kernel then ignores any attributes that are on their way. False if it has no such inode. It
 * never blocks. */
bool inode_expire_attributes(struct inode *inode);

int inodes_create(struct fs *fs);
struct inode *inode_create_root(struct fs *fs, const struct stat_snapshot *snapshot); /* or NULL */
size_t inodes_count(struct fs *fs);

/* Calls `visit` on each inode, under the table's lock. */
void inodes_visit(struct fs *fs, void (*visit)(struct inode *));

/* Calls `close_all` on each inode, and then frees them all. No other thread may be left. */
void inodes_destroy(struct fs *fs, void (*close_all)(struct inode *));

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
	bool may_be_outdated; /* a rename could have overtaken the stat... */
	unsigned moves;	      /* ...if the parent's count is no longer this */
};

/* Counts one lookup by the kernel. Fails with -EAGAIN if the entry is outdated. */
int inode_learn(const struct found_entry *found, struct inode **out);
void inode_remember(struct inode *inode); /* the same, by no name */
void inode_forget(struct inode *inode, uint64_t lookups);

/* From now on a lookup of its file makes a new inode. This one is left to its handles. */
void inode_retire(struct inode *inode, enum twin as);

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

/* fs/state.h: what the parts of one mounted file system share. Private to fs/.
 *
 * A lock may be taken under those above it:
 *   1. a handle's; that of a file's locks (fs/lock/); that of the watch on the root. Only these are
 *      held over a call to the store.
 *   2. the graph of who waits for whose file lock
 *   3. a file's state's, never held while the kernel is notified; the classifier's; the hot files'
 *   4. the inode table's; the dispatcher's; that of the ESTALE retries
 *   5. the descriptor cache's; writeback's; syncfs's; a shard's of the requests in flight
 *   6. that of a handle's windows; then that of readahead's list of handles
 *   7. the helpers' queue's; the loaders' queue's; the borrower's
 * Nothing is taken under any other. */
#pragma once

#include <fuse_lowlevel.h>

#include "base/clock.h"
#include "base/thread.h"
#include "base/workqueue.h"
#include "fs/fs.h"

/* How long the kernel trusts names and attributes while outside changes are checked for. */
#define TRUST_NS SECOND

struct inode;
struct file_state;

/* The only calls from a folder of fs/ to one above it. */
struct fs_hooks {
	void (*destroy_state)(struct file_state *state);	 /* as its inode is freed */
	void (*close_failed)(struct file_state *state, int err); /* on a descriptor that wrote */
	bool (*is_abandoned)(void); /* the request that this thread is serving */
	void (*may_block)(void);    /* this thread, though it seldom does */
};

struct fs {
	/* Fixed once requests are served. */
	char *mountpoint;
	char *volume; /* its name; NULL on a private mount */
	dev_t device;
	bool check_outside;
	bool exportable;       /* the kernel would let an NFS server export the mount */
	bool syncfs_passed_on; /* the kernel sends SYNCFS */
	bool maps_direct;      /* a handle that reads past the page cache can still be mapped */
	bool passes_through;   /* the kernel can read a backing file by itself */
	unsigned long guarded_flags; /* of a store, as in statvfs, that only lendfs can enforce */
	size_t listed_inodes_most;   /* beyond this many, listings bring no more into memory */
	unsigned backing_ids_most;
	const struct fs_hooks *hooks;
	struct counters *counters;
	struct borrower *borrower;
	struct workqueue *helpers; /* for all that may block and is no request's own work */
	struct fuse_session *session;
	struct bdi_readahead *bdi;
	struct fd_cache *fd_cache;
	struct inodes *inodes;
	struct root_watch *root_watch; /* NULL if the mount covers its source */
	struct hot_files *hot_files;
	struct size_probes *probes;
	struct estale_retries *retries;
	struct classifier *classifier;
	struct way_chooser *chooser;
	struct readahead *readahead;
	struct read_buffers *read_buffers;
	struct capturer *capturer;
	struct writeback *writeback;
	struct syncfs_state *syncfs;
	struct requests *requests;
	struct dispatch *dispatch;
	struct loop *loop;
	struct locks *locks;
	struct worker *watcher; /* does the timed work, and never waits for the store */

	struct inode *_Atomic root; /* those that it has replaced last until the end */
	struct event watcher_wakeup;
	atomic_uint_least64_t open_bytes; /* the sizes of the open files, as last counted */
	atomic_uint backing_ids;	  /* files that are being passed through */
	atomic_int unreported_loss;	  /* of writes, for the next syncfs */
	atomic_bool locks_used, warned_of_buffering;

	/* As it stops. */
	atomic_bool quiet;	   /* the kernel's cache is left alone */
	atomic_uint rescues;	   /* flushes of mapped files that are under way */
	atomic_uint mapped_writes; /* which show that the store is still taking pages */
	struct event stop_wakeup;  /* a rescue, a request or the loop has ended */
};

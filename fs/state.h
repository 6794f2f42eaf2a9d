/* fs/state.h: what the parts of one mounted file system share. Private to fs/. */
#pragma once

#include "base/clock.h"
#include "base/thread.h"
#include "fs/coherence/estale_retry.h"
#include "fs/coherence/size_probe.h"
#include "fs/inode/fd_cache.h"
#include "fs/inode/hot_files.h"
#include "fs/inode/inode.h"
#include "fs/inode/root.h"
#include "fs/io/classifier.h"
#include "fs/io/reader.h"
#include "fs/io/syncfs.h"
#include "fs/request/request.h"

/* How long the kernel trusts names and attributes while outside changes are checked for. */
#define TRUST_NS SECOND

struct fs {
	/* Fixed once requests are served. */
	char *mountpoint;
	dev_t device;
	bool check_outside;
	bool exportable;	     /* the kernel would let an NFS server export the mount */
	unsigned long guarded_flags; /* of a store, as in statvfs, that only lendfs can enforce */
	struct naming *volume;	     /* NULL on a private mount */
	struct counters *counters;
	struct borrower *borrower;
	struct fuse_session *session;
	struct bdi_readahead *bdi;
	struct loop *loop;
	struct dispatch *dispatch;
	struct workqueue *helpers; /* for all that may block and is no request's own work */
	struct reader *reader;
	struct hot_files *hot_files;
	struct capturer *capturer;
	struct writeback *writeback;
	struct locks *locks;
	size_t listed_inodes_most; /* beyond this many, listings bring no more into memory */

	struct requests requests;
	struct fd_cache fd_cache;
	struct inodes inodes;
	struct classifier classifier;
	struct size_probes probes;
	struct estale_retries retries;
	struct root_watch source;
	struct syncfs_state syncfs;
	pthread_mutex_t lock_graph; /* see fs/lock/locks.c */

	pthread_t watcher;
	struct event watcher_wakeup;
	atomic_bool watching;

	atomic_int unreported_loss; /* of writes, for the next syncfs */
	atomic_bool locks_used;
	atomic_bool warned_of_buffering;

	/* As it stops. */
	atomic_bool quiet;	   /* the kernel's cache is left alone */
	atomic_uint rescues;	   /* of mapped pages, under way */
	atomic_uint mapped_writes; /* which show that the store is still taking pages */
};

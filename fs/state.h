/* fs/state.h: what the parts of one mounted file system share. Private to fs/. */
#pragma once

#include "base/clock.h"
#include "fs/busiest.h"
#include "fs/classifier.h"
#include "fs/descriptor.h"
#include "fs/inode.h"

/* How long the kernel trusts names and attributes while outside changes are checked for. */
#define TRUST_NS SECOND

enum { SECOND_TRY_SLOTS = 1024 };

/* See fs/second_try.h. */
struct second_try {
	atomic_uint_least64_t expected; /* a thread's id above the time in milliseconds */
	atomic_uint_least64_t refused;	/* the first try's node; 0 if it is only suspected */
	atomic_uint_least64_t found;	/* the last lookup's */
};

struct fs {
	/* Fixed once requests are served. */
	char *mountpoint;
	dev_t device;
	bool check_outside;
	struct naming *volume; /* NULL on a private mount */
	struct counters *counters;
	struct borrower *borrower;
	struct fuse_session *session;
	struct breadth *breadth;
	struct loop *loop;
	struct reader *reader;
	struct busiest *busiest;
	struct capturer *capturer;
	struct notifier *notifier;
	struct cleaner *cleaner;
	struct locks *locks;
	size_t listed_inodes_most; /* beyond this many, listings bring no more into memory */

	struct descriptors descriptors;
	struct inodes inodes;
	struct classifier classifier;
	struct second_try second_tries[SECOND_TRY_SLOTS];
	/* After -ESTALE the kernel looks a path up again, which NFS must not answer from its cache.
	 */
	atomic_uint_least64_t wary_until;
	atomic_bool locks_used;
	atomic_bool warned_of_buffering;
};

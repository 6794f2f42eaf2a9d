/* fs/state.h: what the parts of one mounted file system share. Private to fs/. */
#pragma once

#include "base/clock.h"
#include "fs/descriptor.h"
#include "fs/inode.h"

/* How long the kernel trusts names and attributes while outside changes are checked for. */
#define TRUST_NS SECOND

enum { SECOND_TRY_SLOTS = 1024 };

struct fs {
	/* Fixed once requests are served. */
	char *mountpoint;
	dev_t device;
	bool check_outside;
	struct counters *counters;
	struct borrower *borrower;
	struct fuse_session *session;
	struct loop *loop;
	struct reader *reader;
	struct capturer *capturer;
	struct notifier *notifier;
	struct cleaner *cleaner;
	struct locks *locks;
	size_t listed_inodes_most; /* beyond this many, listings bring no more into memory */

	struct descriptors descriptors;
	struct inodes inodes;
	atomic_uint_least64_t second_tries[SECOND_TRY_SLOTS]; /* see fs/request.h */
	/* After -ESTALE the kernel looks a path up again, which NFS must not answer from its cache.
	 */
	atomic_uint_least64_t wary_until;
	atomic_bool locks_used;
	atomic_bool warned_of_buffering;
};

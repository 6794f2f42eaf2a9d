/* fs/lock/lock_owner.h: the locks that programs hold through the mount. Each owner's are held on
 * the backing file too, by a descriptor of its own, so that programs beneath the mount and on other
 * clients see them. The copy kept here says who is in the way, which the store cannot.
 * Threads: the caller holds the lock of the file_locks. Nothing here waits for a file lock. */
#pragma once

#include "fs/io/handle.h"
#include "fs/policy/lock_ranges.h"

struct locks {
	pthread_mutex_t graph; /* for all files; never held over a call to the store */
	struct list files;     /* that have waiters */
	atomic_bool stopping;
};

/* Its owners and waiters change under both locks, so either will do to read them. */
struct file_locks {
	struct inode *inode;
	struct locks *all;
	pthread_mutex_t lock; /* held over the file's calls to the store */
	struct list owners, waiters;
	atomic_uint owner_count;

	/* Under the graph's lock. */
	struct list link;
	struct work work;
	bool retrying, again;
	uint64_t due;
};

/* A lock, or an unlock, that a program asks for. */
struct lock_request {
	struct handle *handle;
	struct file_locks *file;
	uint64_t owner_id; /* the kernel's name for a process, or for an open file */
	bool whole_file;   /* flock, not fcntl */
	pid_t process;
	uint64_t unique; /* the request's */
	struct range range;
};

struct lock_owner {
	struct list link; /* in its file */
	struct lock_request latest;
	struct ranges ranges;
	struct descriptor *descriptor; /* a slot */
};

/* Another owner's lock, taken through the mount, that is in the way; or NULL. */
const struct lock_owner *lock_owner_conflicting(const struct lock_request *wanted,
						struct range *range);

/* Asks the backing store what is in the way. Gives type F_UNLCK for nothing. */
int lock_owner_test(const struct lock_request *wanted, struct flock *out);

/* Carries out a request that no other owner is in the way of. -EAGAIN if the store refuses. */
int lock_owner_apply(const struct lock_request *wanted);

struct lock_owner *lock_owner_find(const struct lock_request *wanted); /* its owner's, or NULL */
void lock_owner_release(struct lock_owner *owner);		       /* unlocks and frees */

struct flock flock_of(struct range range);

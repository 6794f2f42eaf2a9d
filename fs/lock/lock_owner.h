/* fs/lock/lock_owner.h: the locks that programs hold through the mount. Each owner's are held on
 * the backing file too, by a descriptor of its own, so that programs beneath the mount and on other
 * clients see them. The copy kept here says who is in the way, which the backing store cannot.
 * Threads: the caller has the file's turn (see fs/lock/locks.c). Nothing here waits for a file
 * lock. */
#pragma once

#include "fs/coherence/file_state.h"
#include "fs/io/handle.h"
#include "fs/policy/lock_ranges.h"

/* A lock, or an unlock, that a program asks for. */
struct lock_request {
	struct handle *handle;
	uint64_t owner_id; /* the kernel's name for a process, or for an open file */
	bool whole_file;   /* flock, not fcntl */
	pid_t process;
	uint64_t unique; /* the request's */
	struct range range;
};

struct lock_owner {
	struct list link; /* in its file's content */
	struct lock_request latest;
	struct ranges ranges;
	struct descriptor *descriptor; /* a slot */
};

/* Another owner's lock, taken through the mount, that is in the claim's way; or NULL. */
const struct lock_owner *lock_owner_conflicting(const struct lock_request *wanted,
						struct range *range);

/* Asks the backing store what is in the way. Gives type F_UNLCK for nothing. */
int lock_owner_test(const struct lock_request *wanted, struct flock *out);

/* Carries out a claim that no holder is in the way of. -EAGAIN if the backing store refuses. */
int lock_owner_apply(const struct lock_request *wanted);

struct lock_owner *lock_owner_find(const struct lock_request *wanted); /* its owner's, or NULL */
void lock_owner_release(struct lock_owner *owner);		       /* unlocks and frees */

struct flock flock_of(struct range range);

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
struct claim {
	struct handle *handle;
	uint64_t owner;	 /* the kernel's name for a process, or for an open file */
	bool whole_file; /* flock, not fcntl */
	pid_t process;
	uint64_t unique; /* the request's */
	struct range range;
};

struct holder {
	struct list link;   /* in its file's content */
	struct claim claim; /* the latest */
	struct ranges ranges;
	struct descriptor *descriptor; /* a slot */
};

/* Another owner's lock, taken through the mount, that is in the claim's way; or NULL. */
const struct holder *holder_in_way(const struct claim *claim, struct range *range);

/* Asks the backing store what is in the way. Gives type F_UNLCK for nothing. */
int holder_test(const struct claim *claim, struct flock *out);

/* Carries out a claim that no holder is in the way of. -EAGAIN if the backing store refuses. */
int holder_apply(const struct claim *claim);

struct holder *holder_of(const struct claim *claim); /* its owner's, or NULL */
void holder_release(struct holder *holder);	     /* unlocks and frees */

struct flock flock_of(struct range range);

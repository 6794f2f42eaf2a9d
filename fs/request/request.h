/* fs/request/request.h: the kernel's requests, from their arrival until the work on them ends.
 *
 * Once the daemon has read a request, only a reply frees its caller, even from SIGKILL. So one that
 * lasts is watched, and if its caller has been killed it is abandoned: answered with EINTR while
 * its handler goes on. The handler's own reply then fails, and it must undo what the kernel would
 * have owned.
 * Ownership: a request holds the inodes and handles that it names, since the kernel may release and
 * forget them once it is abandoned.
 * Threads: any. */
#pragma once

#include "fs/fuse/protocol.h"

struct request {
	struct fs *fs;
	uint64_t unique;
	enum op op;
	pid_t thread; /* 0 if it is in a PID namespace that the daemon cannot see */
	unsigned traits;
	struct inode *inode, *other; /* or NULL */
	struct handle *handle, *other_handle;
	atomic_bool abandoned;

	/* Under the shard's lock. */
	struct request_shard *shard;
	struct list link;
	bool changing;
	uint64_t seen_at, checked_at, interrupted_at;
	struct {
		void *bytes;
		size_t length;
		uint64_t due;
	} fallback;
};

struct requests *requests_create(void); /* for free(); NULL without memory */

void request_begin(struct request *request, struct fs *fs, const struct kernel_message *message);
void request_end(struct request *request); /* it may close files, and block */

/* Lets a request outlast its handler. `from` is left with nothing to end. */
void request_move(struct request *to, struct request *from);

/* The request that this thread is serving; or NULL. */
struct request *request_current(void);
void request_set_current(struct request *request);

bool request_is_abandoned(void);

/* -EINTR if it is. Ask just before changing a name, which may belong to another file by now. */
static inline int request_check(void)
{
	return request_is_abandoned() ? -EINTR : 0;
}

/* These bracket a change to a file in the store. The first waits for abandoned ones that could land
 * after it, and fails with -EINTR if this one has been abandoned itself. */
int request_change_begin(void);
void request_change_end(void);

/* Sets a READDIRPLUS reply that is sent at `due` if the handler has not finished. Until then the
 * handler may amend its records. Each of the other two returns false once it has been sent. */
void request_set_fallback(void *bytes, size_t length, uint64_t due);
bool request_amend_fallback(void *record, const struct fuse_entry_param *entry);
bool request_cancel_fallback(void);

/* Notes that the request's caller has been signalled. Returns its traits; -1 if it is unknown. */
int requests_interrupt(struct fs *fs, uint64_t unique);

/* Sends fallbacks that are due, and abandons those of killed programs. One thread. Returns when
 * to come back, and sets *any if it abandoned one. */
uint64_t requests_tick(struct fs *fs, uint64_t now, bool *any);

/* Abandons all that can be, or only the READs, as the daemon stops. */
void requests_fail(struct fs *fs, bool only_reads);
bool requests_are_idle(struct fs *fs);

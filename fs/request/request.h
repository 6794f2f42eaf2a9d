/* fs/request/request.h: the kernel's requests, from their arrival until the work on them ends.
 *
 * Once the daemon has read a request, only a reply frees its caller, even from SIGKILL. So a call
 * that lasts is watched, and if its caller has been killed it is abandoned: answered with EINTR
 * while its handler goes on. The kernel may then release and forget all that the request named,
 * which the call therefore holds. The handler's own reply fails, and it must undo what the kernel
 * would have owned.
 * Threads: any. The shards' locks are leaves. */
#pragma once

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>

#include "base/list.h"
#include "fs/fuse/protocol.h"

enum request_trait {
	REQUEST_HAS_HANDLE = 1 << 0,
	REQUEST_WALKS = 1 << 1,	       /* it finds its file by a path */
	REQUEST_CHECKED = 1 << 2,      /* the store judges the caller's right to it */
	REQUEST_CHANGES = 1 << 3,      /* the store */
	REQUEST_CHANGES_FILE = 1 << 4, /* which later changes must not overtake */
	REQUEST_LOCKS = 1 << 5,
	REQUEST_OUTLIVES = 1 << 6, /* its work must be done even if it is abandoned */
	REQUEST_UNWAITED = 1 << 7, /* no program is waiting for it, so it is never abandoned */
};

struct request {
	struct fs *fs;
	uint64_t unique;
	uint32_t opcode;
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

enum { REQUEST_SHARDS = 16 };

struct requests {
	struct request_shard {
		pthread_mutex_t lock;
		struct list all;
		char apart[64]; /* from the next one's cache line */
	} shards[REQUEST_SHARDS];
	atomic_uint_least64_t fallbacks_due; /* none is due before this */
	uint64_t watch_at;
	atomic_bool hurry;
};

void requests_init(struct requests *requests);

void request_begin(struct request *request, struct fs *fs, const struct fuse_in_header *message);
void request_end(struct request *request); /* it may close files, and block */

/* Lets a call outlast its handler. `from` is left with nothing to end. */
void request_move(struct request *to, struct request *from);

/* The call that this thread is serving; or NULL. */
struct request *request_current(void);
void request_set_current(struct request *request);

bool request_is_abandoned(void);

/* -EINTR if it is. Ask just before changing a name, which may belong to another file by now. */
static inline int request_check(void)
{
	return request_is_abandoned() ? -EINTR : 0;
}

/* These bracket a change to a file in the store. The first waits for abandoned ones that could land
 * after it, and fails with -EINTR if this call has been abandoned itself. */
int request_change_begin(void);
void request_change_end(void);

/* Sets a reply that is sent at `due` in the handler's place. Until then the handler may amend it.
 * Each of the other two returns false once it has been sent. */
void request_set_fallback(void *bytes, size_t length, uint64_t due);
bool request_amend_fallback(void *at, const void *bytes, size_t length);
bool request_cancel_fallback(void);

/* Notes that the request's caller has been signalled. Returns its traits; -1 if it is unknown. */
int requests_interrupt(struct fs *fs, uint64_t unique);

/* Sends offers that are due, and abandons the calls of killed programs. One thread. Returns when
 * to come back, and sets *any if it abandoned one. */
uint64_t requests_tick(struct fs *fs, uint64_t now, bool *any);

/* Abandons all calls with this opcode, or with OPCODE_NONE all that can be, as the daemon stops. */
void requests_fail(struct fs *fs, uint32_t opcode);
bool requests_are_idle(struct fs *fs);

#include "fs/request/request.h"

#include <sched.h>

#include "fs/coherence/file_state.h"
#include "fs/coherence/pagecache.h"
#include "fs/io/handle.h"
#include "fs/state.h"
#include "fs/store/proc_task.h"

/* A call is looked into once it has been seen twice. The kernel reports only a caller's first
 * signal, and none for a direct read or write, so that is repeated for as long as it lasts. */
#define WATCH_EVERY_NS (100 * MILLISECOND)
#define CHECK_EVERY_NS (500 * MILLISECOND)

/* A caller that cannot be seen may have caught its signal, so only a call that changes nothing is
 * given up, and only when the store is plainly stuck. */
#define UNSEEN_TIMEOUT_NS (10 * SECOND)

enum {
	CHECKED_AT_ONCE = 256,
	IN_DIRECTORY = REQUEST_WALKS | REQUEST_CHECKED | REQUEST_CHANGES,
	OF_FILE = REQUEST_CHECKED | REQUEST_CHANGES | REQUEST_CHANGES_FILE,
	OF_DATA = REQUEST_HAS_HANDLE | REQUEST_CHANGES | REQUEST_CHANGES_FILE,
};

static const uint8_t traits_by_opcode[] = {
	[FUSE_LOOKUP] = REQUEST_WALKS | REQUEST_CHECKED,
	[FUSE_GETATTR] = REQUEST_WALKS,
	[FUSE_STATFS] = REQUEST_WALKS,
	[FUSE_OPEN] = REQUEST_WALKS | REQUEST_CHECKED,
	[FUSE_OPENDIR] = REQUEST_WALKS | REQUEST_CHECKED,
	[FUSE_READLINK] = REQUEST_CHECKED,
	[FUSE_GETXATTR] = REQUEST_CHECKED,
	[FUSE_LISTXATTR] = REQUEST_CHECKED,

	[FUSE_CREATE] = IN_DIRECTORY,
	[OPCODE_TMPFILE] = IN_DIRECTORY,
	[FUSE_MKNOD] = IN_DIRECTORY,
	[FUSE_MKDIR] = IN_DIRECTORY,
	[FUSE_SYMLINK] = IN_DIRECTORY,
	[FUSE_LINK] = IN_DIRECTORY,
	[FUSE_UNLINK] = IN_DIRECTORY,
	[FUSE_RMDIR] = IN_DIRECTORY,
	[FUSE_RENAME] = IN_DIRECTORY,
	[FUSE_RENAME2] = IN_DIRECTORY,

	[FUSE_SETATTR] = OF_FILE,
	[FUSE_SETXATTR] = OF_FILE,
	[FUSE_REMOVEXATTR] = OF_FILE,
	[FUSE_WRITE] = OF_DATA,
	[FUSE_FALLOCATE] = OF_DATA,
	[FUSE_COPY_FILE_RANGE] = OF_DATA,

	[FUSE_READ] = REQUEST_HAS_HANDLE,
	[FUSE_READDIR] = REQUEST_HAS_HANDLE,
	[FUSE_READDIRPLUS] = REQUEST_HAS_HANDLE | REQUEST_CHECKED,
	[FUSE_LSEEK] = REQUEST_HAS_HANDLE,
	[FUSE_FSYNC] = REQUEST_HAS_HANDLE,
	[FUSE_FSYNCDIR] = REQUEST_HAS_HANDLE,
	[FUSE_IOCTL] = REQUEST_HAS_HANDLE,
	[FUSE_GETLK] = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_SETLK] = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_SETLKW] = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_FLUSH] = REQUEST_HAS_HANDLE | REQUEST_LOCKS | REQUEST_OUTLIVES,
	[FUSE_RELEASE] = REQUEST_UNWAITED,
	[FUSE_RELEASEDIR] = REQUEST_UNWAITED,
};

static _Thread_local struct request *current;

void requests_init(struct requests *requests)
{
	for (struct request_shard *at = requests->shards; at < requests->shards + REQUEST_SHARDS;
	     at++) {
		thread_init_lock(&at->lock);
		list_init(&at->all);
	}
	requests->fallbacks_due = NEVER;
}

static struct handle *hold_handle(uint64_t number)
{
	return handle_hold(handle_of(&(struct fuse_file_info){ .fh = number }));
}

static void hold_named(struct request *request, const struct fuse_in_header *message)
{
	const uint64_t *first = protocol_arguments(message);
	const struct fuse_setattr_in *set = protocol_arguments(message);
	const struct fuse_copy_file_range_in *copy = protocol_arguments(message);
	if (request->traits & REQUEST_HAS_HANDLE)
		request->handle = hold_handle(*first);
	else if (request->opcode == FUSE_SETATTR && set->valid & FATTR_FH)
		request->handle = hold_handle(set->fh);
	request->inode = request->handle ? inode_hold(request->handle->inode)
					 : inode_hold_node(request->fs, message->nodeid);

	if (request->opcode == FUSE_COPY_FILE_RANGE) {
		request->other_handle = hold_handle(copy->fh_out);
		request->other = inode_hold(request->other_handle->inode);
	} else if (request->opcode == FUSE_LINK || request->opcode == FUSE_RENAME ||
		   request->opcode == FUSE_RENAME2) {
		request->other = inode_hold_node(request->fs, *first);
	}
}

void request_begin(struct request *request, struct fs *fs, const struct fuse_in_header *message)
{
	uint32_t opcode = message->opcode;
	*request = (struct request){
		.fs = fs,
		.unique = message->unique,
		.opcode = opcode,
		.thread = (pid_t)message->pid,
		.traits = opcode < COUNT_OF(traits_by_opcode) ? traits_by_opcode[opcode] : 0,
		.shard = &fs->requests.shards[(unsigned)sched_getcpu() % REQUEST_SHARDS],
	};
	const struct fuse_write_in *write = protocol_arguments(message);
	hold_named(request, message);
	if (opcode == FUSE_WRITE && write->write_flags & FUSE_WRITE_CACHE) {
		request->traits |= REQUEST_UNWAITED; /* a mapping's pages */
		pagecache_mapped_write_begin(request->inode->state, write->size);
	}
	pthread_mutex_lock(&request->shard->lock);
	list_append(&request->shard->all, &request->link);
	pthread_mutex_unlock(&request->shard->lock);
}

static struct inode *file_changed_by(const struct request *request)
{
	if (!(request->traits & REQUEST_CHANGES_FILE))
		return NULL;
	return request->other ? request->other : request->inode;
}

void request_end(struct request *request)
{
	if (!request->shard)
		return;
	pthread_mutex_lock(&request->shard->lock);
	list_remove(&request->link);
	pthread_mutex_unlock(&request->shard->lock);
	if (request->opcode == FUSE_WRITE && request->traits & REQUEST_UNWAITED)
		pagecache_mapped_write_end(request->inode->state);
	if (request->abandoned && file_changed_by(request))
		change_disown(file_changed_by(request));
	inode_put(request->inode);
	inode_put(request->other);
	handle_put(request->handle);
	handle_put(request->other_handle);
}

void request_move(struct request *to, struct request *from)
{
	struct request_shard *shard = from->shard;
	pthread_mutex_lock(&shard->lock);
	list_remove(&from->link);
	*to = *from;
	list_append(&shard->all, &to->link);
	pthread_mutex_unlock(&shard->lock);
	from->shard = NULL;
}

struct request *request_current(void)
{
	return current;
}

void request_set_current(struct request *request)
{
	current = request;
}

bool request_is_abandoned(void)
{
	return current && current->abandoned;
}

int request_change_begin(void)
{
	struct file_state *state = file_changed_by(current)->state;
	if (state)
		change_await_abandoned(state);
	pthread_mutex_lock(&current->shard->lock);
	bool changing = current->changing = !current->abandoned;
	pthread_mutex_unlock(&current->shard->lock);
	return changing ? 0 : -EINTR;
}

void request_change_end(void)
{
	pthread_mutex_lock(&current->shard->lock);
	bool awaited = current->changing && current->abandoned;
	current->changing = false;
	pthread_mutex_unlock(&current->shard->lock);
	if (awaited)
		change_abandoned_landed(file_changed_by(current));
}

/* ---- Offers ---- */

static bool advance_fallbacks(struct requests *requests, uint64_t due)
{
	uint64_t known = requests->fallbacks_due;
	while (due < known &&
	       !atomic_compare_exchange_weak(&requests->fallbacks_due, &known, due)) {
	}
	return due < known;
}

void request_set_fallback(void *bytes, size_t length, uint64_t due)
{
	pthread_mutex_lock(&current->shard->lock);
	current->fallback = (__typeof__(current->fallback)){ bytes, length, due };
	pthread_mutex_unlock(&current->shard->lock);
	if (advance_fallbacks(&current->fs->requests, due))
		event_signal(&current->fs->watcher_wakeup);
}

bool request_amend_fallback(void *at, const void *bytes, size_t length)
{
	pthread_mutex_lock(&current->shard->lock);
	bool open = !current->abandoned;
	if (open)
		memcpy(at, bytes, length);
	pthread_mutex_unlock(&current->shard->lock);
	return open;
}

bool request_cancel_fallback(void)
{
	pthread_mutex_lock(&current->shard->lock);
	current->fallback.bytes = NULL;
	current->traits |= REQUEST_UNWAITED; /* its reply is certain, and counts lookups */
	pthread_mutex_unlock(&current->shard->lock);
	return !current->abandoned;
}

/* ---- Abandoning ---- */

#define for_each_shard(shard, fs) \
	for (struct request_shard * (shard) = (fs)->requests.shards; \
	     (shard) < (fs)->requests.shards + REQUEST_SHARDS; (shard)++)

/* Under the shard's lock. */
static bool abandon(struct request *request, int err)
{
	if (request->traits & REQUEST_UNWAITED || atomic_exchange(&request->abandoned, true))
		return false;
	if (request->changing)
		file_changed_by(request)->abandoned_changes++;
	if (request->fallback.bytes)
		protocol_reply(request->fs, request->unique, 0, request->fallback.bytes,
			       request->fallback.length);
	else
		protocol_reply(request->fs, request->unique, err, NULL, 0);
	return true;
}

static void send_fallbacks(struct fs *fs, uint64_t now)
{
	fs->requests.fallbacks_due = NEVER;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct request *request = container_of(at, struct request, link);
			if (request->fallback.bytes && request->fallback.due <= now)
				abandon(request, 0);
			else if (request->fallback.bytes)
				advance_fallbacks(&fs->requests, request->fallback.due);
		}
		pthread_mutex_unlock(&shard->lock);
	}
}

int requests_interrupt(struct fs *fs, uint64_t unique)
{
	int traits = -1;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct request *request = container_of(at, struct request, link);
			if (request->unique != unique)
				continue;
			request->interrupted_at = clock_now();
			request->checked_at = 0;
			traits = (int)request->traits;
		}
		pthread_mutex_unlock(&shard->lock);
	}
	if (traits >= 0 && !atomic_exchange(&fs->requests.hurry, true))
		event_signal(&fs->watcher_wakeup);
	return traits;
}

static bool is_given_up_unseen(const struct request *request, uint64_t now)
{
	return !request->thread && !(request->traits & (REQUEST_CHANGES | REQUEST_LOCKS)) &&
	       request->interrupted_at && now > request->interrupted_at + UNSEEN_TIMEOUT_NS;
}

struct kill_scan {
	uint64_t now;
	bool busy, abandoned;
	size_t count;
	pid_t threads[CHECKED_AT_ONCE];
};

static void list_due(struct request_shard *shard, struct kill_scan *scan)
{
	scan->count = 0;
	pthread_mutex_lock(&shard->lock);
	list_for_each (at, &shard->all) {
		struct request *request = container_of(at, struct request, link);
		if (request->abandoned || request->traits & REQUEST_UNWAITED)
			continue;
		scan->busy = true;
		request->seen_at = request->seen_at ?: scan->now;
		if (request->seen_at == scan->now ||
		    scan->now < request->checked_at + CHECK_EVERY_NS)
			continue;
		request->checked_at = scan->now;
		if (is_given_up_unseen(request, scan->now))
			scan->abandoned |= abandon(request, -EINTR);
		else if (request->thread &&
			 (!scan->count || scan->threads[scan->count - 1] != request->thread))
			scan->threads[scan->count++] = request->thread;
		if (scan->count == CHECKED_AT_ONCE)
			break;
	}
	pthread_mutex_unlock(&shard->lock);
}

static void abandon_thread(struct request_shard *shard, pid_t thread, struct kill_scan *scan)
{
	pthread_mutex_lock(&shard->lock);
	list_for_each (at, &shard->all) {
		struct request *request = container_of(at, struct request, link);
		if (request->thread == thread && request->seen_at)
			scan->abandoned |= abandon(request, -EINTR);
	}
	pthread_mutex_unlock(&shard->lock);
}

uint64_t requests_tick(struct fs *fs, uint64_t now, bool *any)
{
	struct requests *requests = &fs->requests;
	if (now >= requests->fallbacks_due)
		send_fallbacks(fs, now);
	if (now >= requests->watch_at) {
		struct kill_scan scan = { .now = now };
		for_each_shard (shard, fs) {
			do {
				list_due(shard, &scan);
				for (size_t i = 0; i < scan.count; i++)
					if (task_is_killed(scan.threads[i]))
						abandon_thread(shard, scan.threads[i], &scan);
			} while (scan.count == CHECKED_AT_ONCE);
		}
		requests->watch_at = now + (scan.busy || scan.abandoned ? WATCH_EVERY_NS : SECOND);
		requests->hurry = false;
		*any = scan.abandoned;
	}
	if (requests->hurry)
		requests->watch_at = min_u64(requests->watch_at, now + WATCH_EVERY_NS);
	return min_u64(requests->watch_at, requests->fallbacks_due);
}

void requests_fail(struct fs *fs, uint32_t opcode)
{
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct request *request = container_of(at, struct request, link);
			if (opcode == OPCODE_NONE || request->opcode == opcode)
				abandon(request, -ENOTCONN);
		}
		pthread_mutex_unlock(&shard->lock);
	}
}

bool requests_are_idle(struct fs *fs)
{
	bool idle = true;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		idle &= list_empty(&shard->all);
		pthread_mutex_unlock(&shard->lock);
	}
	return idle;
}

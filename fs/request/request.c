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
#define UNSEEN_PATIENCE_NS (10 * SECOND)

enum {
	CHECKED_AT_ONCE = 256,
	IN_DIRECTORY = CALL_WALKS | CALL_CHECKED | CALL_CHANGES,
	OF_FILE = CALL_CHECKED | CALL_CHANGES | CALL_CHANGES_FILE,
	OF_DATA = CALL_HAS_HANDLE | CALL_CHANGES | CALL_CHANGES_FILE,
};

static const uint8_t traits_by_opcode[] = {
	[FUSE_LOOKUP] = CALL_WALKS | CALL_CHECKED,
	[FUSE_GETATTR] = CALL_WALKS,
	[FUSE_STATFS] = CALL_WALKS,
	[FUSE_OPEN] = CALL_WALKS | CALL_CHECKED,
	[FUSE_OPENDIR] = CALL_WALKS | CALL_CHECKED,
	[FUSE_READLINK] = CALL_CHECKED,
	[FUSE_GETXATTR] = CALL_CHECKED,
	[FUSE_LISTXATTR] = CALL_CHECKED,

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

	[FUSE_READ] = CALL_HAS_HANDLE,
	[FUSE_READDIR] = CALL_HAS_HANDLE,
	[FUSE_READDIRPLUS] = CALL_HAS_HANDLE | CALL_CHECKED,
	[FUSE_LSEEK] = CALL_HAS_HANDLE,
	[FUSE_FSYNC] = CALL_HAS_HANDLE,
	[FUSE_FSYNCDIR] = CALL_HAS_HANDLE,
	[FUSE_IOCTL] = CALL_HAS_HANDLE,
	[FUSE_GETLK] = CALL_HAS_HANDLE | CALL_LOCKS,
	[FUSE_SETLK] = CALL_HAS_HANDLE | CALL_LOCKS,
	[FUSE_SETLKW] = CALL_HAS_HANDLE | CALL_LOCKS,
	[FUSE_FLUSH] = CALL_HAS_HANDLE | CALL_LOCKS | CALL_OUTLIVES,
	[FUSE_RELEASE] = CALL_UNWAITED,
	[FUSE_RELEASEDIR] = CALL_UNWAITED,
};

static _Thread_local struct call *current;

void calls_init(struct calls *calls)
{
	for (struct call_shard *at = calls->shards; at < calls->shards + CALL_SHARDS; at++) {
		thread_init_lock(&at->lock);
		list_init(&at->all);
	}
	calls->offers_due = NEVER;
}

static struct handle *hold_handle(uint64_t number)
{
	return handle_hold(handle_of(&(struct fuse_file_info){ .fh = number }));
}

static void hold_named(struct call *call, const struct fuse_in_header *request)
{
	const uint64_t *first = protocol_arguments(request);
	const struct fuse_setattr_in *set = protocol_arguments(request);
	const struct fuse_copy_file_range_in *copy = protocol_arguments(request);
	if (call->traits & CALL_HAS_HANDLE)
		call->handle = hold_handle(*first);
	else if (call->opcode == FUSE_SETATTR && set->valid & FATTR_FH)
		call->handle = hold_handle(set->fh);
	call->inode = call->handle ? inode_hold(call->handle->inode)
				   : inode_hold_node(call->fs, request->nodeid);

	if (call->opcode == FUSE_COPY_FILE_RANGE) {
		call->other_handle = hold_handle(copy->fh_out);
		call->other = inode_hold(call->other_handle->inode);
	} else if (call->opcode == FUSE_LINK || call->opcode == FUSE_RENAME ||
		   call->opcode == FUSE_RENAME2) {
		call->other = inode_hold_node(call->fs, *first);
	}
}

void call_begin(struct call *call, struct fs *fs, const struct fuse_in_header *request)
{
	uint32_t opcode = request->opcode;
	*call = (struct call){
		.fs = fs,
		.unique = request->unique,
		.opcode = opcode,
		.thread = (pid_t)request->pid,
		.traits = opcode < COUNT_OF(traits_by_opcode) ? traits_by_opcode[opcode] : 0,
		.shard = &fs->calls.shards[(unsigned)sched_getcpu() % CALL_SHARDS],
	};
	const struct fuse_write_in *write = protocol_arguments(request);
	hold_named(call, request);
	if (opcode == FUSE_WRITE && write->write_flags & FUSE_WRITE_CACHE) {
		call->traits |= CALL_UNWAITED; /* a mapping's pages */
		pagecache_writeback_begin(call->inode->content, write->size);
	}
	pthread_mutex_lock(&call->shard->lock);
	list_append(&call->shard->all, &call->link);
	pthread_mutex_unlock(&call->shard->lock);
}

static struct inode *file_changed_by(const struct call *call)
{
	if (!(call->traits & CALL_CHANGES_FILE))
		return NULL;
	return call->other ? call->other : call->inode;
}

void call_end(struct call *call)
{
	if (!call->shard)
		return;
	pthread_mutex_lock(&call->shard->lock);
	list_remove(&call->link);
	pthread_mutex_unlock(&call->shard->lock);
	if (call->opcode == FUSE_WRITE && call->traits & CALL_UNWAITED)
		pagecache_writeback_end(call->inode->content);
	if (call->abandoned && file_changed_by(call))
		content_disown_change(file_changed_by(call));
	inode_put(call->inode);
	inode_put(call->other);
	handle_put(call->handle);
	handle_put(call->other_handle);
}

void call_move(struct call *to, struct call *from)
{
	struct call_shard *shard = from->shard;
	pthread_mutex_lock(&shard->lock);
	list_remove(&from->link);
	*to = *from;
	list_append(&shard->all, &to->link);
	pthread_mutex_unlock(&shard->lock);
	from->shard = NULL;
}

struct call *call_current(void)
{
	return current;
}

void call_set_current(struct call *call)
{
	current = call;
}

bool call_is_abandoned(void)
{
	return current && current->abandoned;
}

int call_change_begin(void)
{
	struct file_state *content = file_changed_by(current)->content;
	if (content)
		content_await_abandoned(content);
	pthread_mutex_lock(&current->shard->lock);
	bool changing = current->changing = !current->abandoned;
	pthread_mutex_unlock(&current->shard->lock);
	return changing ? 0 : -EINTR;
}

void call_change_end(void)
{
	pthread_mutex_lock(&current->shard->lock);
	bool awaited = current->changing && current->abandoned;
	current->changing = false;
	pthread_mutex_unlock(&current->shard->lock);
	if (awaited)
		content_abandoned_landed(file_changed_by(current));
}

/* ---- Offers ---- */

static bool advance_offers(struct calls *calls, uint64_t due)
{
	uint64_t known = calls->offers_due;
	while (due < known && !atomic_compare_exchange_weak(&calls->offers_due, &known, due)) {
	}
	return due < known;
}

void call_offer(void *bytes, size_t length, uint64_t due)
{
	pthread_mutex_lock(&current->shard->lock);
	current->offer = (__typeof__(current->offer)){ bytes, length, due };
	pthread_mutex_unlock(&current->shard->lock);
	if (advance_offers(&current->fs->calls, due))
		event_signal(&current->fs->watcher_wakeup);
}

bool call_amend(void *at, const void *bytes, size_t length)
{
	pthread_mutex_lock(&current->shard->lock);
	bool open = !current->abandoned;
	if (open)
		memcpy(at, bytes, length);
	pthread_mutex_unlock(&current->shard->lock);
	return open;
}

bool call_withdraw(void)
{
	pthread_mutex_lock(&current->shard->lock);
	current->offer.bytes = NULL;
	current->traits |= CALL_UNWAITED; /* its reply is certain, and counts lookups */
	pthread_mutex_unlock(&current->shard->lock);
	return !current->abandoned;
}

/* ---- Abandoning ---- */

#define for_each_shard(shard, fs) \
	for (struct call_shard * (shard) = (fs)->calls.shards; \
	     (shard) < (fs)->calls.shards + CALL_SHARDS; (shard)++)

/* Under the shard's lock. */
static bool abandon(struct call *call, int err)
{
	if (call->traits & CALL_UNWAITED || atomic_exchange(&call->abandoned, true))
		return false;
	if (call->changing)
		file_changed_by(call)->abandoned_changes++;
	if (call->offer.bytes)
		protocol_reply(call->fs, call->unique, 0, call->offer.bytes, call->offer.length);
	else
		protocol_reply(call->fs, call->unique, err, NULL, 0);
	return true;
}

static void send_offers(struct fs *fs, uint64_t now)
{
	fs->calls.offers_due = NEVER;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct call *call = container_of(at, struct call, link);
			if (call->offer.bytes && call->offer.due <= now)
				abandon(call, 0);
			else if (call->offer.bytes)
				advance_offers(&fs->calls, call->offer.due);
		}
		pthread_mutex_unlock(&shard->lock);
	}
}

int calls_interrupt(struct fs *fs, uint64_t unique)
{
	int traits = -1;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct call *call = container_of(at, struct call, link);
			if (call->unique != unique)
				continue;
			call->interrupted_at = clock_now();
			call->checked_at = 0;
			traits = (int)call->traits;
		}
		pthread_mutex_unlock(&shard->lock);
	}
	if (traits >= 0 && !atomic_exchange(&fs->calls.hurry, true))
		event_signal(&fs->watcher_wakeup);
	return traits;
}

static bool is_given_up_unseen(const struct call *call, uint64_t now)
{
	return !call->thread && !(call->traits & (CALL_CHANGES | CALL_LOCKS)) &&
	       call->interrupted_at && now > call->interrupted_at + UNSEEN_PATIENCE_NS;
}

struct round {
	uint64_t now;
	bool busy, abandoned;
	size_t count;
	pid_t threads[CHECKED_AT_ONCE];
};

static void list_due(struct call_shard *shard, struct round *round)
{
	round->count = 0;
	pthread_mutex_lock(&shard->lock);
	list_for_each (at, &shard->all) {
		struct call *call = container_of(at, struct call, link);
		if (call->abandoned || call->traits & CALL_UNWAITED)
			continue;
		round->busy = true;
		call->seen_at = call->seen_at ?: round->now;
		if (call->seen_at == round->now || round->now < call->checked_at + CHECK_EVERY_NS)
			continue;
		call->checked_at = round->now;
		if (is_given_up_unseen(call, round->now))
			round->abandoned |= abandon(call, -EINTR);
		else if (call->thread &&
			 (!round->count || round->threads[round->count - 1] != call->thread))
			round->threads[round->count++] = call->thread;
		if (round->count == CHECKED_AT_ONCE)
			break;
	}
	pthread_mutex_unlock(&shard->lock);
}

static void abandon_thread(struct call_shard *shard, pid_t thread, struct round *round)
{
	pthread_mutex_lock(&shard->lock);
	list_for_each (at, &shard->all) {
		struct call *call = container_of(at, struct call, link);
		if (call->thread == thread && call->seen_at)
			round->abandoned |= abandon(call, -EINTR);
	}
	pthread_mutex_unlock(&shard->lock);
}

uint64_t calls_tend(struct fs *fs, uint64_t now, bool *any)
{
	struct calls *calls = &fs->calls;
	if (now >= calls->offers_due)
		send_offers(fs, now);
	if (now >= calls->watch_at) {
		struct round round = { .now = now };
		for_each_shard (shard, fs) {
			do {
				list_due(shard, &round);
				for (size_t i = 0; i < round.count; i++)
					if (task_is_killed(round.threads[i]))
						abandon_thread(shard, round.threads[i], &round);
			} while (round.count == CHECKED_AT_ONCE);
		}
		calls->watch_at = now + (round.busy || round.abandoned ? WATCH_EVERY_NS : SECOND);
		calls->hurry = false;
		*any = round.abandoned;
	}
	if (calls->hurry)
		calls->watch_at = min_u64(calls->watch_at, now + WATCH_EVERY_NS);
	return min_u64(calls->watch_at, calls->offers_due);
}

void calls_fail(struct fs *fs, uint32_t opcode)
{
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct call *call = container_of(at, struct call, link);
			if (opcode == OPCODE_NONE || call->opcode == opcode)
				abandon(call, -ENOTCONN);
		}
		pthread_mutex_unlock(&shard->lock);
	}
}

bool calls_are_idle(struct fs *fs)
{
	bool idle = true;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		idle &= list_empty(&shard->all);
		pthread_mutex_unlock(&shard->lock);
	}
	return idle;
}

#include "fs/request/request.h"

#include <sched.h>
#include <stdlib.h>

#include "fs/coherence/change.h"
#include "fs/io/handle.h"
#include "fs/store/proc_task.h"

/* A request is looked into once it has been seen twice. The kernel reports only a caller's first
 * signal, and none for a direct read or write, so that is repeated for as long as it lasts. */
#define WATCH_EVERY_NS (100 * MILLISECOND)
#define CHECK_EVERY_NS (500 * MILLISECOND)

/* A caller that cannot be seen may have caught its signal, so only a request that changes nothing
 * is given up, and only when the store is plainly stuck. */
#define UNSEEN_TIMEOUT_NS (10 * SECOND)

enum { REQUEST_SHARDS = 16, CHECKED_AT_ONCE = 256 };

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

static _Thread_local struct request *current;

struct requests *requests_create(void)
{
	struct requests *requests = calloc(1, sizeof(*requests));
	if (!requests)
		return NULL;
	for (unsigned i = 0; i < REQUEST_SHARDS; i++) {
		thread_init_lock(&requests->shards[i].lock);
		list_init(&requests->shards[i].all);
	}
	requests->fallbacks_due = NEVER;
	return requests;
}

static struct handle *hold_handle(uint64_t number)
{
	return number ? handle_hold(handle_of(&(struct fuse_file_info){ .fh = number })) : NULL;
}

static struct inode *hold_inode(struct fs *fs, const struct handle *handle, uint64_t node)
{
	return handle ? inode_hold(handle->inode) : node ? inode_hold_node(fs, node) : NULL;
}

void request_begin(struct request *request, struct fs *fs, const struct kernel_message *message)
{
	*request = (struct request){
		.fs = fs,
		.unique = message->unique,
		.op = message->op,
		.thread = message->thread,
		.traits = message->traits,
		.handle = hold_handle(message->handle),
		.other_handle = hold_handle(message->other_handle),
		.shard = &fs->requests->shards[(unsigned)sched_getcpu() % REQUEST_SHARDS],
	};
	request->inode = hold_inode(fs, request->handle, message->node);
	request->other = hold_inode(fs, request->other_handle, message->other_node);
	if (request->op == OP_MAPPED_WRITE)
		pagecache_mapped_write_begin(request->inode->state, message->size);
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
	if (request->fs->quiet)
		event_signal(&request->fs->stop_wakeup);
	if (request->op == OP_MAPPED_WRITE)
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

/* ---- Fallback replies ---- */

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
	if (advance_fallbacks(current->fs->requests, due))
		event_signal(&current->fs->watcher_wakeup);
}

bool request_amend_fallback(void *record, const struct fuse_entry_param *entry)
{
	pthread_mutex_lock(&current->shard->lock);
	bool open = !current->abandoned;
	if (open)
		protocol_dirent_describe(record, entry);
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
	for (struct request_shard * (shard) = (fs)->requests->shards; \
	     (shard) < (fs)->requests->shards + REQUEST_SHARDS; (shard)++)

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
	fs->requests->fallbacks_due = NEVER;
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct request *request = container_of(at, struct request, link);
			if (request->fallback.bytes && request->fallback.due <= now)
				abandon(request, 0);
			else if (request->fallback.bytes)
				advance_fallbacks(fs->requests, request->fallback.due);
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
	if (traits >= 0 && !atomic_exchange(&fs->requests->hurry, true))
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
	struct requests *requests = fs->requests;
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

void requests_fail(struct fs *fs, bool only_reads)
{
	for_each_shard (shard, fs) {
		pthread_mutex_lock(&shard->lock);
		list_for_each (at, &shard->all) {
			struct request *request = container_of(at, struct request, link);
			if (!only_reads || request->op == OP_READ)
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

#include "fs/lock/locks.h"

#include <stdlib.h>
#include <sys/file.h>

#include "fs/coherence/change.h"
#include "fs/lock/lock_owner.h"
#include "fs/request/handler.h"
#include "fs/store/proc_task.h"

#define POLL_LEAST_NS MILLISECOND
#define POLL_MOST_NS (50 * MILLISECOND)

/* The kernel reports a file's last close only after the program has gone on, so a lock whose file
 * may just have been closed is given this long to go before it is held against anyone. */
#define CLOSING_NS (50 * MILLISECOND)

enum { DEADLOCK_STEPS_MOST = 64 };

enum lock_mode { LOCKS_TEST, LOCKS_TRY, LOCKS_WAIT };

struct lock_waiter {
	struct list link;
	struct request request; /* once it is parked */
	fuse_req_t req;
	struct creds caller;
	struct lock_request wanted;
	enum lock_mode mode;
	uint64_t since;
	uint64_t due; /* when to try again even if nothing is released */
	bool waits_outside;
	atomic_bool interrupted;
	int result;
	struct flock found; /* by a test */
};

static const struct lock_owner *awaited_by(struct locks *locks, uint64_t owner_id)
{
	list_for_each (file, &locks->files) {
		list_for_each (at, &container_of(file, struct file_locks, link)->waiters) {
			const struct lock_waiter *waiter =
				container_of(at, struct lock_waiter, link);
			if (waiter->mode == LOCKS_WAIT && !waiter->wanted.whole_file &&
			    waiter->wanted.owner_id == owner_id)
				return lock_owner_conflicting(&waiter->wanted,
							      &(struct range){ 0 });
		}
	}
	return NULL;
}

/* Under the graph lock. */
static bool would_deadlock(struct locks *locks, const struct lock_waiter *waiter)
{
	if (waiter->mode != LOCKS_WAIT || waiter->wanted.whole_file)
		return false;
	const struct lock_owner *owner =
		lock_owner_conflicting(&waiter->wanted, &(struct range){ 0 });
	for (int steps = 0; owner && steps < DEADLOCK_STEPS_MOST; steps++) {
		if (owner->latest.owner_id == waiter->wanted.owner_id)
			return true;
		owner = awaited_by(locks, owner->latest.owner_id);
	}
	return false;
}

/* Each of these returns whether the waiter now has its result. */

static bool meet_conflict(struct lock_waiter *waiter, const struct lock_owner *owner,
			  struct range range, uint64_t now)
{
	if (waiter->mode == LOCKS_WAIT) {
		waiter->due = NEVER;
		return false;
	}

	const struct handle *handle = owner->latest.handle;
	uint64_t closed_at = handle->closes_silently ? waiter->since : handle->closed_at;
	waiter->due = min_u64(closed_at, waiter->since) + CLOSING_NS;
	waiter->result = waiter->mode == LOCKS_TEST ? 0 : -EAGAIN;
	waiter->found = flock_of(range);
	waiter->found.l_pid = owner->latest.process;
	return now >= waiter->due;
}

static bool attempt(struct lock_waiter *waiter, uint64_t now)
{
	struct range range;
	const struct lock_owner *owner = lock_owner_conflicting(&waiter->wanted, &range);
	if (owner) {
		waiter->waits_outside = false;
		return meet_conflict(waiter, owner, range, now);
	}
	if (waiter->waits_outside && now < waiter->due)
		return false;

	waiter->result = creds_assume(waiter->caller);
	if (!waiter->result)
		waiter->result = waiter->mode == LOCKS_TEST
					 ? lock_owner_test(&waiter->wanted, &waiter->found)
					 : lock_owner_apply(&waiter->wanted);
	waiter->waits_outside = waiter->result == -EAGAIN && waiter->mode == LOCKS_WAIT;
	waiter->due = now + clamp_u64((now - waiter->since) / 4, POLL_LEAST_NS, POLL_MOST_NS);
	return !waiter->waits_outside;
}

/* ---- Granting ---- */

static void retry_waiters(struct work *work);

/* Under the graph lock. */
static void start_retry(struct file_locks *file)
{
	if (list_empty(&file->waiters) && !file->retrying)
		return;
	file->due = NEVER;
	file->again = true;
	if (file->retrying)
		return;
	file->retrying = true;
	inode_hold(file->inode);
	workqueue_add(file->inode->fs->helpers, &file->work, retry_waiters);
}

static void wake(struct file_locks *file)
{
	pthread_mutex_lock(&file->all->graph);
	start_retry(file);
	pthread_mutex_unlock(&file->all->graph);
}

static void unlock_and_wake(struct file_locks *file)
{
	bool waiting = !list_empty(&file->waiters);
	pthread_mutex_unlock(&file->lock);
	if (waiting)
		wake(file);
}

/* The kernel gives a dead process's name as an owner to a new one, whose locks must stay. */
static void release_owner(const struct lock_request *wanted)
{
	struct file_locks *file = wanted->file;
	thread_will_sleep();
	pthread_mutex_lock(&file->lock);
	struct lock_owner *owner = lock_owner_find(wanted);
	if (owner && (!request_is_abandoned() || owner->latest.unique <= wanted->unique))
		lock_owner_release(owner);
	unlock_and_wake(file);
}

/* A lock promises what its last owner wrote, wherever that owner was. */
static void revalidate(const struct lock_waiter *waiter)
{
	struct file_state *state = waiter->wanted.handle->inode->state;
	struct range range = waiter->wanted.range;
	struct span record = { range.first, range.last == INT64_MAX ? TO_THE_END : range.last + 1 };
	if (!record.start && record.end == TO_THE_END)
		record.end = 0;

	struct descriptor *file = NULL;
	struct stat_snapshot snapshot;
	int err = creds_assume(waiter->caller) ?: handle_whichever(waiter->wanted.handle, &file);
	if (!err) {
		err = backing_stat(file->fd, "", FROM_SERVER, &snapshot);
		descriptor_put(file);
	}
	/* With nothing cached, each read goes to the store, and meets the failure there. */
	if (err || file_state_revalidate(state, &snapshot, SEEN_AT_LOCK, record))
		file_state_invalidate_now(state, WHOLE_FILE);
}

static void finish(struct lock_waiter *waiter)
{
	if (waiter->mode == LOCKS_WAIT)
		fuse_req_interrupt_func(waiter->req, NULL, NULL);
	bool granted = !waiter->result && waiter->mode != LOCKS_TEST &&
		       waiter->wanted.range.type != F_UNLCK;
	if (granted && waiter->wanted.file->inode->fs->check_outside)
		revalidate(waiter);

	if (waiter->mode == LOCKS_TEST && !waiter->result)
		REPLY(lock, waiter->req, &waiter->found);
	else
		reply_status(waiter->req, waiter->result);
	/* Its process is dead, and may have closed the file already. */
	if (granted && request_is_abandoned())
		release_owner(&waiter->wanted);
}

/* ---- Waiting ---- */

static bool has_result(struct lock_waiter *waiter, uint64_t now)
{
	bool stopping = waiter->wanted.file->all->stopping;
	if (!stopping && !waiter->interrupted && !waiter->request.abandoned)
		return attempt(waiter, now);
	waiter->result = stopping ? -ENOTCONN : -EINTR;
	return true;
}

/* Moves the waiters that have their results to `done`. Returns when to look again. */
static uint64_t try_all(struct file_locks *file, struct list *done)
{
	pthread_mutex_t *graph = &file->all->graph;
	uint64_t now = clock_now(), next = NEVER;
	pthread_mutex_lock(&file->lock);
	list_for_each (at, &file->waiters) {
		struct lock_waiter *waiter = container_of(at, struct lock_waiter, link);
		if (!has_result(waiter, now)) {
			next = min_u64(next, waiter->due);
			continue;
		}
		pthread_mutex_lock(graph);
		list_remove(at);
		if (list_empty(&file->waiters))
			list_remove(&file->link);
		file->again = true; /* it may have weakened a lock that an earlier one met */
		pthread_mutex_unlock(graph);
		list_append(done, at);
	}
	pthread_mutex_unlock(&file->lock);
	return next;
}

static void retry_waiters(struct work *work)
{
	struct file_locks *file = container_of(work, struct file_locks, work);
	struct fs *fs = file->inode->fs;
	uint64_t next = NEVER;
	pthread_mutex_lock(&file->all->graph);
	while (file->again) {
		file->again = false;
		pthread_mutex_unlock(&file->all->graph);
		struct list done;
		list_init(&done);
		next = try_all(file, &done);
		list_for_each (at, &done) {
			struct lock_waiter *waiter = container_of(at, struct lock_waiter, link);
			request_set_current(&waiter->request);
			finish(waiter);
			request_set_current(NULL);
			request_end(&waiter->request);
			free(waiter);
		}
		pthread_mutex_lock(&file->all->graph);
	}
	file->retrying = false;
	file->due = next;
	pthread_mutex_unlock(&file->all->graph);
	if (next != NEVER)
		event_signal(&fs->watcher_wakeup);
	inode_put(file->inode);
}

uint64_t locks_tick(struct locks *locks, uint64_t now)
{
	uint64_t next = NEVER;
	pthread_mutex_lock(&locks->graph);
	list_for_each (at, &locks->files) {
		struct file_locks *file = container_of(at, struct file_locks, link);
		if (file->due <= now)
			start_retry(file);
		next = min_u64(next, file->due);
	}
	pthread_mutex_unlock(&locks->graph);
	return next;
}

struct locks *locks_create(void)
{
	struct locks *locks = calloc(1, sizeof(*locks));
	if (!locks)
		return NULL;
	pthread_mutex_init(&locks->graph, NULL);
	list_init(&locks->files);
	return locks;
}

void locks_stop(struct locks *locks)
{
	locks->stopping = true;
	locks_tick(locks, NEVER);
}

/* Under the file's lock. Returns false, with a result, if it must not wait. */
static bool park(struct lock_waiter *waiter)
{
	struct file_locks *file = waiter->wanted.file;
	pthread_mutex_lock(&file->all->graph);
	waiter->result = file->all->stopping		     ? -ENOTCONN
			 : would_deadlock(file->all, waiter) ? -EDEADLK
							     : 0;
	bool parks = !waiter->result;
	if (parks) {
		request_move(&waiter->request, request_current());
		if (list_empty(&file->waiters))
			list_append(&file->all->files, &file->link);
		list_append(&file->waiters, &waiter->link);
	}
	pthread_mutex_unlock(&file->all->graph);
	return parks;
}

static void on_interrupt(fuse_req_t req, void *argument)
{
	(void)req;
	struct lock_waiter *waiter = argument;
	waiter->interrupted = true;
	wake(waiter->wanted.file);
}

/* ---- Releasing ---- */

/* A process must not meet its own lock by way of a retired inode's twin. */
static struct inode *keeper_of_locks(struct inode *inode)
{
	return inode->elder ?: inode;
}

/* NULL if no one has a lock on the file. Else it waits for changes that the lock must cover. */
static struct file_locks *prepare_release(const struct handle *handle)
{
	struct file_state *state = handle->inode->state;
	struct file_locks *file = state ? keeper_of_locks(handle->inode)->state->locks : NULL;
	if (!file || !file->owner_count)
		return NULL;
	thread_will_sleep();
	change_await_abandoned(state);
	return file;
}

void locks_release_owner(struct handle *handle, uint64_t owner_id)
{
	const struct lock_request closing = { .file = prepare_release(handle),
					      .owner_id = owner_id,
					      .unique = request_current()->unique };
	if (closing.file)
		release_owner(&closing);
}

/* With a handle, only the locks that were taken through it. */
static void release_owners(struct file_locks *file, const struct handle *handle)
{
	list_for_each (at, &file->owners) {
		struct lock_owner *owner = container_of(at, struct lock_owner, link);
		if (!handle || owner->latest.handle == handle)
			lock_owner_release(owner);
	}
}

void locks_release_handle(struct handle *handle)
{
	struct file_locks *file = prepare_release(handle);
	if (!file)
		return;
	pthread_mutex_lock(&file->lock);
	release_owners(file, handle);
	unlock_and_wake(file);
}

void locks_release_inode(struct inode *inode)
{
	if (inode->state && inode->state->locks)
		release_owners(inode->state->locks, NULL);
}

static bool ends_write_lock(const struct lock_request *wanted)
{
	struct file_locks *file = wanted->file;
	struct range range = { wanted->range.first, wanted->range.last, F_RDLCK };
	pthread_mutex_lock(&file->all->graph);
	const struct lock_owner *owner =
		wanted->range.type == F_WRLCK ? NULL : lock_owner_find(wanted);
	bool ends = owner && ranges_conflict(&owner->ranges, range);
	pthread_mutex_unlock(&file->all->graph);
	return ends;
}

/* The next owner may be on another client. Getting a mapping's pages out costs the cache, so it is
 * done only for a process that has one. A stat of the times sends our writes to the server. */
static void publish_writes(const struct lock_request *wanted)
{
	struct inode *inode = wanted->handle->inode;
	struct fs *fs = inode->fs;
	bool wrote = ends_write_lock(wanted);
	if (wrote && inode->state->openers.mappers && fs->check_outside &&
	    task_maps(creds_current().thread, fs->device,
		      inode_shown_number(inode, inode->key.inode)))
		pagecache_flush(inode->state,
				(struct span){ wanted->range.first, wanted->range.last + 1 });
	else if (wrote)
		pagecache_await_mapped_writes(inode->state);

	struct descriptor *file;
	if ((!wrote && wanted->range.type != F_UNLCK) || !inode_is_remote(inode) ||
	    handle_whichever(wanted->handle, &file))
		return;
	file_state_restamp(inode->state, file->fd);
	descriptor_put(file);
}

/* ---- Requests ---- */

/* Like Linux, flock gives up one kind of lock before it waits for the other. */
static void give_up_other_kind(const struct lock_request *wanted)
{
	struct lock_owner *owner = wanted->whole_file ? lock_owner_find(wanted) : NULL;
	if (owner && owner->ranges.items[0].type != wanted->range.type)
		lock_owner_release(owner);
}

/* NULL without memory. */
static struct file_locks *file_locks_of(struct inode *inode)
{
	struct file_locks *file = inode->state->locks, *none = NULL;
	if (file || !(file = malloc(sizeof(*file))))
		return file;
	*file = (struct file_locks){ .inode = inode,
				     .all = inode->fs->locks,
				     .lock = PTHREAD_MUTEX_INITIALIZER };
	list_init(&file->owners);
	list_init(&file->waiters);
	list_init(&file->link);
	if (!atomic_compare_exchange_strong(&inode->state->locks, &none, file))
		free(file);
	return inode->state->locks;
}

static void submit(fuse_req_t req, fuse_ino_t node, struct lock_request wanted, enum lock_mode mode)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	struct file_locks *file = wanted.file = file_locks_of(keeper_of_locks(inode));
	struct lock_waiter *waiter = file ? malloc(sizeof(*waiter)) : NULL;
	if (!waiter) {
		reply_status(req, -ENOLCK);
		return;
	}
	wanted.unique = request_current()->unique;
	*waiter = (struct lock_waiter){
		.req = req, .caller = creds_stored(), .wanted = wanted, .mode = mode
	};
	inode->fs->locks_used = true;
	if (mode != LOCKS_TEST)
		publish_writes(&wanted);
	if (mode == LOCKS_WAIT)
		fuse_req_interrupt_func(req, on_interrupt, waiter);

	pthread_mutex_lock(&file->lock);
	waiter->since = clock_now();
	give_up_other_kind(&wanted);
	bool done = attempt(waiter, waiter->since) || !park(waiter);
	inode_hold(inode); /* once it is parked, a helper may end its request */
	unlock_and_wake(file);
	if (done) {
		finish(waiter);
		free(waiter);
	}
	inode_put(inode);
}

static struct lock_request lock_request_of(const struct fuse_file_info *file,
					   const struct flock *lock)
{
	uint64_t first = (uint64_t)lock->l_start;
	uint64_t last = lock->l_len ? first + (uint64_t)lock->l_len - 1 : INT64_MAX;
	return (struct lock_request){ .handle = handle_of(file),
				      .owner_id = file->lock_owner,
				      .process = lock->l_pid,
				      .range = { first, last, lock->l_type } };
}

static void on_getlk(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file,
		     struct flock *lock)
{
	submit(req, node, lock_request_of(file, lock), LOCKS_TEST);
}

static void on_setlk(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file,
		     struct flock *lock, int waits)
{
	submit(req, node, lock_request_of(file, lock), waits ? LOCKS_WAIT : LOCKS_TRY);
}

static void on_flock(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file, int operation)
{
	int type = operation & LOCK_UN ? F_UNLCK : operation & LOCK_SH ? F_RDLCK : F_WRLCK;
	struct lock_request wanted =
		lock_request_of(file, &(struct flock){ .l_type = (short)type });
	wanted.whole_file = true;
	submit(req, node, wanted, operation & LOCK_NB ? LOCKS_TRY : LOCKS_WAIT);
}

void locks_add_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getlk = on_getlk;
	operations->setlk = on_setlk;
	operations->flock = on_flock;
}

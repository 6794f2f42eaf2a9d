/* Each file has a turn, which is held over its calls to the store. The graph lock is for all files,
 * and never is. Holders and waiters change under both, so either will do to read them. */
#include "fs/lock/locks.h"

#include <stdlib.h>
#include <sys/file.h>

#include "fs/coherence/pagecache.h"
#include "fs/lock/lock_owner.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"
#include "fs/store/proc_task.h"

#define POLL_LEAST_NS MILLISECOND
#define POLL_MOST_NS (50 * MILLISECOND)

/* The kernel reports a file's last close only after the program has gone on, so a lock whose file
 * may just have been closed is given this long to go before it is held against anyone. */
#define CLOSING_NS (50 * MILLISECOND)

enum { DEADLOCK_STEPS_MOST = 64 };

struct locks {
	struct fs *fs;
	struct list files; /* that have waiters; under the graph lock */
	atomic_bool stopping;
};

enum manner { TEST, TRY, WAIT };

struct waiter {
	struct list link;
	struct call call; /* once it is parked */
	fuse_req_t request;
	struct creds caller;
	struct claim claim;
	enum manner manner;
	uint64_t since;
	uint64_t due; /* when to try again even if nothing is released */
	bool waits_outside;
	atomic_bool interrupted;
	int result;
	struct flock found; /* by a test */
};

static struct file_state *content_of(const struct waiter *waiter)
{
	return waiter->claim.handle->inode->content;
}

static const struct holder *awaited_by(struct locks *locks, uint64_t owner)
{
	list_for_each (file, &locks->files) {
		list_for_each (at,
			       &container_of(file, struct file_state, locks.link)->locks.waiters) {
			const struct waiter *waiter = container_of(at, struct waiter, link);
			if (waiter->manner == WAIT && !waiter->claim.whole_file &&
			    waiter->claim.owner == owner)
				return holder_in_way(&waiter->claim, &(struct range){ 0 });
		}
	}
	return NULL;
}

/* Under the graph lock. */
static bool would_deadlock(struct locks *locks, const struct waiter *waiter)
{
	if (waiter->manner != WAIT || waiter->claim.whole_file)
		return false;
	const struct holder *holder = holder_in_way(&waiter->claim, &(struct range){ 0 });
	for (int steps = 0; holder && steps < DEADLOCK_STEPS_MOST; steps++) {
		if (holder->claim.owner == waiter->claim.owner)
			return true;
		holder = awaited_by(locks, holder->claim.owner);
	}
	return false;
}

/* Each of these returns whether the waiter now has its result. */

static bool meet_holder(struct waiter *waiter, const struct holder *holder, struct range range,
			uint64_t now)
{
	if (waiter->manner == WAIT) {
		waiter->due = NEVER;
		return false;
	}

	const struct handle *handle = holder->claim.handle;
	uint64_t closed_at = handle->closes_silently ? waiter->since : handle->closed_at;
	waiter->due = min_u64(closed_at, waiter->since) + CLOSING_NS;
	waiter->result = waiter->manner == TEST ? 0 : -EAGAIN;
	waiter->found = flock_of(range);
	waiter->found.l_pid = holder->claim.process;
	return now >= waiter->due;
}

static bool attempt(struct waiter *waiter, uint64_t now)
{
	struct range range;
	const struct holder *holder = holder_in_way(&waiter->claim, &range);
	if (holder) {
		waiter->waits_outside = false;
		return meet_holder(waiter, holder, range, now);
	}
	if (waiter->waits_outside && now < waiter->due)
		return false;

	waiter->result = creds_assume(waiter->caller);
	if (!waiter->result)
		waiter->result = waiter->manner == TEST
					 ? holder_test(&waiter->claim, &waiter->found)
					 : holder_apply(&waiter->claim);
	waiter->waits_outside = waiter->result == -EAGAIN && waiter->manner == WAIT;
	waiter->due = now + clamp_u64((now - waiter->since) / 4, POLL_LEAST_NS, POLL_MOST_NS);
	return !waiter->waits_outside;
}

/* ---- Granting ---- */

static void retry_waiters(struct work *work);

/* Under the graph lock. */
static void start_retry(struct file_state *content)
{
	if (list_empty(&content->locks.waiters) && !content->locks.retrying)
		return;
	content->locks.due = NEVER;
	content->locks.again = true;
	if (content->locks.retrying)
		return;
	content->locks.retrying = true;
	inode_hold(content->inode);
	workqueue_add(content->inode->fs->helpers, &content->locks.work, retry_waiters);
}

static void wake(struct file_state *content)
{
	pthread_mutex_t *graph = &content->inode->fs->lock_graph;
	pthread_mutex_lock(graph);
	start_retry(content);
	pthread_mutex_unlock(graph);
}

static void end_turn(struct file_state *content)
{
	bool waiting = !list_empty(&content->locks.waiters);
	pthread_mutex_unlock(&content->locks.turn);
	if (waiting)
		wake(content);
}

/* The kernel gives a dead process's name as an owner to a new one, whose locks must stay. */
static void release_owner(const struct claim *claim)
{
	struct file_state *content = claim->handle->inode->content;
	thread_will_sleep();
	pthread_mutex_lock(&content->locks.turn);
	struct holder *holder = holder_of(claim);
	if (holder && (!call_is_abandoned() || holder->claim.unique <= claim->unique))
		holder_release(holder);
	end_turn(content);
}

/* A lock promises what the last holder wrote, wherever that holder was. */
static void keep_promise(const struct waiter *waiter)
{
	struct file_state *content = content_of(waiter);
	struct range range = waiter->claim.range;
	struct span record = { range.first, range.last == INT64_MAX ? TO_THE_END : range.last + 1 };
	if (!record.start && record.end == TO_THE_END)
		record.end = 0;

	struct descriptor *file = NULL;
	struct stat_snapshot snapshot;
	int err = creds_assume(waiter->caller) ?: handle_whichever(waiter->claim.handle, &file);
	if (!err) {
		err = backing_look(file->fd, "", FROM_SERVER, &snapshot);
		descriptor_put(file);
	}
	/* With nothing cached, each read goes to the store, and meets the failure there. */
	if (err || content_promise(content, &snapshot, SEEN_AT_LOCK, record))
		content_retract(content, WHOLE_FILE);
}

static void finish(struct waiter *waiter)
{
	if (waiter->manner == WAIT)
		fuse_req_interrupt_func(waiter->request, NULL, NULL);
	bool granted =
		!waiter->result && waiter->manner != TEST && waiter->claim.range.type != F_UNLCK;
	if (granted && content_of(waiter)->inode->fs->check_outside)
		keep_promise(waiter);

	if (waiter->manner == TEST && !waiter->result)
		REPLY(lock, waiter->request, &waiter->found);
	else
		reply_status(waiter->request, waiter->result);
	/* Its process is dead, and may have closed the file already. */
	if (granted && call_is_abandoned())
		release_owner(&waiter->claim);
}

/* ---- Waiting ---- */

static bool has_result(struct waiter *waiter, uint64_t now)
{
	bool stopping = content_of(waiter)->inode->fs->locks->stopping;
	if (!stopping && !waiter->interrupted && !waiter->call.abandoned)
		return attempt(waiter, now);
	waiter->result = stopping ? -ENOTCONN : -EINTR;
	return true;
}

/* Moves the waiters that have their results to `done`. Returns when to look again. */
static uint64_t try_all(struct file_state *content, struct list *done)
{
	pthread_mutex_t *graph = &content->inode->fs->lock_graph;
	uint64_t now = clock_now(), next = NEVER;
	pthread_mutex_lock(&content->locks.turn);
	list_for_each (at, &content->locks.waiters) {
		struct waiter *waiter = container_of(at, struct waiter, link);
		if (!has_result(waiter, now)) {
			next = min_u64(next, waiter->due);
			continue;
		}
		pthread_mutex_lock(graph);
		list_remove(at);
		if (list_empty(&content->locks.waiters))
			list_remove(&content->locks.link);
		content->locks.again =
			true; /* it may have weakened a lock that an earlier one met */
		pthread_mutex_unlock(graph);
		list_append(done, at);
	}
	pthread_mutex_unlock(&content->locks.turn);
	return next;
}

static void retry_waiters(struct work *work)
{
	struct file_state *content = container_of(work, struct file_state, locks.work);
	struct fs *fs = content->inode->fs;
	uint64_t next = NEVER;
	pthread_mutex_lock(&fs->lock_graph);
	while (content->locks.again) {
		content->locks.again = false;
		pthread_mutex_unlock(&fs->lock_graph);
		struct list done;
		list_init(&done);
		next = try_all(content, &done);
		list_for_each (at, &done) {
			struct waiter *waiter = container_of(at, struct waiter, link);
			call_set_current(&waiter->call);
			finish(waiter);
			call_set_current(NULL);
			call_end(&waiter->call);
			free(waiter);
		}
		pthread_mutex_lock(&fs->lock_graph);
	}
	content->locks.retrying = false;
	content->locks.due = next;
	pthread_mutex_unlock(&fs->lock_graph);
	if (next != NEVER)
		event_signal(&fs->watcher_wakeup);
	inode_put(content->inode);
}

uint64_t locks_tend(struct locks *locks, uint64_t now)
{
	uint64_t next = NEVER;
	pthread_mutex_lock(&locks->fs->lock_graph);
	list_for_each (at, &locks->files) {
		struct file_state *content = container_of(at, struct file_state, locks.link);
		if (content->locks.due <= now)
			start_retry(content);
		next = min_u64(next, content->locks.due);
	}
	pthread_mutex_unlock(&locks->fs->lock_graph);
	return next;
}

struct locks *locks_create(struct fs *fs)
{
	struct locks *locks = calloc(1, sizeof(*locks));
	if (!locks)
		return NULL;
	locks->fs = fs;
	list_init(&locks->files);
	return locks;
}

void locks_stop(struct locks *locks)
{
	if (!locks)
		return;
	locks->stopping = true;
	locks_tend(locks, NEVER);
}

void locks_destroy(struct locks *locks)
{
	free(locks);
}

/* In the file's turn. Returns false, with a result, if it must not wait. */
static bool park(struct waiter *waiter)
{
	struct file_state *content = content_of(waiter);
	struct fs *fs = content->inode->fs;
	pthread_mutex_lock(&fs->lock_graph);
	waiter->result = fs->locks->stopping		     ? -ENOTCONN
			 : would_deadlock(fs->locks, waiter) ? -EDEADLK
							     : 0;
	bool parks = !waiter->result;
	if (parks) {
		call_move(&waiter->call, call_current());
		if (list_empty(&content->locks.waiters))
			list_append(&fs->locks->files, &content->locks.link);
		list_append(&content->locks.waiters, &waiter->link);
	}
	pthread_mutex_unlock(&fs->lock_graph);
	return parks;
}

static void on_interrupt(fuse_req_t request, void *argument)
{
	(void)request;
	struct waiter *waiter = argument;
	waiter->interrupted = true;
	wake(content_of(waiter));
}

/* ---- Releasing ---- */

void locks_release_owner(struct handle *handle, uint64_t owner)
{
	struct file_state *content = handle->inode->content;
	if (!content->locks.holder_count)
		return;
	thread_will_sleep();
	content_await_abandoned(content);
	release_owner(&(struct claim){
		.handle = handle, .owner = owner, .unique = call_current()->unique });
}

/* With a handle, only the locks that were taken through it. */
static void release_holders(struct file_state *content, const struct handle *handle)
{
	list_for_each (at, &content->locks.holders) {
		struct holder *holder = container_of(at, struct holder, link);
		if (!handle || holder->claim.handle == handle)
			holder_release(holder);
	}
}

void locks_release_handle(struct handle *handle)
{
	struct file_state *content = handle->inode->content;
	if (!content || !content->locks.holder_count)
		return;
	thread_will_sleep();
	content_await_abandoned(content);
	pthread_mutex_lock(&content->locks.turn);
	release_holders(content, handle);
	end_turn(content);
}

void locks_release_inode(struct inode *inode)
{
	if (inode->content)
		release_holders(inode->content, NULL);
}

static bool ends_write_lock(const struct claim *claim)
{
	struct file_state *content = claim->handle->inode->content;
	struct range range = { claim->range.first, claim->range.last, F_RDLCK };
	pthread_mutex_lock(&content->inode->fs->lock_graph);
	const struct holder *holder = claim->range.type == F_WRLCK ? NULL : holder_of(claim);
	bool ends = holder && ranges_conflict(&holder->ranges, range);
	pthread_mutex_unlock(&content->inode->fs->lock_graph);
	return ends;
}

/* The next holder may be on another client. Getting a mapping's pages out costs the cache, so it is
 * done only for a process that has one. Looking at the times sends our writes to the server. */
static void publish_writes(const struct claim *claim)
{
	struct inode *inode = claim->handle->inode;
	struct fs *fs = inode->fs;
	bool wrote = ends_write_lock(claim);
	if (wrote && inode->content->mappers && fs->check_outside &&
	    task_maps(creds_current().thread, fs->device,
		      shown_number(fs, inode->key.device, inode->key.inode)))
		pagecache_flush(inode->content,
				(struct span){ claim->range.first, claim->range.last + 1 });
	else if (wrote)
		pagecache_await_writeback(inode->content);

	struct descriptor *file;
	if ((!wrote && claim->range.type != F_UNLCK) || !inode_is_remote(inode) ||
	    handle_whichever(claim->handle, &file))
		return;
	content_restamp(inode->content, file->fd);
	descriptor_put(file);
}

/* ---- Requests ---- */

/* Like Linux, flock gives up one kind of lock before it waits for the other. */
static void give_up_other_kind(const struct claim *claim)
{
	struct holder *holder = claim->whole_file ? holder_of(claim) : NULL;
	if (holder && holder->ranges.items[0].type != claim->range.type)
		holder_release(holder);
}

static void submit(fuse_req_t request, fuse_ino_t node, struct claim claim, enum manner manner)
{
	struct inode *inode = request_begin(request, node);
	if (!inode)
		return;
	struct waiter *waiter = malloc(sizeof(*waiter));
	if (!waiter) {
		reply_status(request, -ENOLCK);
		return;
	}
	claim.unique = call_current()->unique;
	*waiter = (struct waiter){
		.request = request, .caller = creds_stored(), .claim = claim, .manner = manner
	};
	inode->fs->locks_used = true;
	if (manner != TEST)
		publish_writes(&claim);
	if (manner == WAIT)
		fuse_req_interrupt_func(request, on_interrupt, waiter);

	struct file_state *content = inode->content;
	pthread_mutex_lock(&content->locks.turn);
	waiter->since = clock_now();
	give_up_other_kind(&claim);
	bool done = attempt(waiter, waiter->since) || !park(waiter);
	inode_hold(inode); /* once it is parked, a helper may end its call */
	end_turn(content);
	if (done) {
		finish(waiter);
		free(waiter);
	}
	inode_put(inode);
}

static struct claim claim_of(const struct fuse_file_info *file, const struct flock *lock)
{
	uint64_t first = (uint64_t)lock->l_start;
	uint64_t last = lock->l_len ? first + (uint64_t)lock->l_len - 1 : INT64_MAX;
	return (struct claim){ .handle = handle_of(file),
			       .owner = file->lock_owner,
			       .process = lock->l_pid,
			       .range = { first, last, lock->l_type } };
}

static void on_getlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file,
		     struct flock *lock)
{
	submit(request, node, claim_of(file, lock), TEST);
}

static void on_setlk(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file,
		     struct flock *lock, int waits)
{
	submit(request, node, claim_of(file, lock), waits ? WAIT : TRY);
}

static void on_flock(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file,
		     int operation)
{
	int type = operation & LOCK_UN ? F_UNLCK : operation & LOCK_SH ? F_RDLCK : F_WRLCK;
	struct claim claim = claim_of(file, &(struct flock){ .l_type = (short)type });
	claim.whole_file = true;
	submit(request, node, claim, operation & LOCK_NB ? TRY : WAIT);
}

void add_lock_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getlk = on_getlk;
	operations->setlk = on_setlk;
	operations->flock = on_flock;
}

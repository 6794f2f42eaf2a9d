#include "fs/locks.h"

#include <stdlib.h>
#include <sys/file.h>

#include "base/thread.h"
#include "fs/holder.h"
#include "fs/notifier.h"
#include "fs/operations.h"
#include "fs/request.h"

#define POLL_LEAST_NS MILLISECOND
#define POLL_MOST_NS (50 * MILLISECOND)

/* The kernel reports a file's last close only after the program has gone on, so a lock whose file
 * may just have been closed is given this long to go before it is held against anyone. */
#define CLOSING_NS (50 * MILLISECOND)

enum { DEADLOCK_STEPS_MOST = 64 };

struct locks {
	pthread_t thread;
	struct bell bell;
	pthread_mutex_t lock; /* also over every file's holders */
	struct list waiters;
	bool stopping;
};

enum manner { TEST, TRY, WAIT };

struct waiter {
	struct parked parked; /* its link also serves the lists here */
	struct locks *locks;
	fuse_req_t request;
	struct caller caller;
	struct claim claim;
	enum manner manner;
	uint64_t since;
	uint64_t due; /* when to try again even if nothing is released */
	bool waits_outside;
	atomic_bool interrupted;
	int result;
	struct flock found; /* by a test */
};

static struct waiter *waiter_at(struct list *link)
{
	return container_of(link, struct waiter, parked.link);
}

static const struct holder *awaited_by(struct locks *locks, uint64_t owner)
{
	list_for_each (at, &locks->waiters) {
		const struct waiter *waiter = waiter_at(at);
		if (waiter->manner == WAIT && !waiter->claim.whole_file &&
		    waiter->claim.owner == owner)
			return holder_in_way(&waiter->claim, &(struct range){ 0 });
	}
	return NULL;
}

static bool would_deadlock(const struct waiter *waiter, const struct holder *holder)
{
	for (int steps = 0; holder && steps < DEADLOCK_STEPS_MOST; steps++) {
		if (holder->claim.owner == waiter->claim.owner)
			return true;
		holder = awaited_by(waiter->locks, holder->claim.owner);
	}
	return false;
}

/* Each of these returns whether the waiter now has its result. */

static bool meet_holder(struct waiter *waiter, const struct holder *holder, struct range range,
			uint64_t now)
{
	if (waiter->manner == WAIT) {
		bool first = waiter->since == now;
		waiter->due = NEVER;
		waiter->result = -EDEADLK;
		return first && !waiter->claim.whole_file && would_deadlock(waiter, holder);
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

	waiter->result = caller_assume(waiter->caller);
	if (!waiter->result)
		waiter->result = waiter->manner == TEST
					 ? holder_test(&waiter->claim, &waiter->found)
					 : holder_apply(&waiter->claim);
	waiter->waits_outside = waiter->result == -EAGAIN && waiter->manner == WAIT;
	waiter->due = now + clamp_u64((now - waiter->since) / 4, POLL_LEAST_NS, POLL_MOST_NS);
	return !waiter->waits_outside;
}

static void answer(struct parked *parked)
{
	struct waiter *waiter = container_of(parked, struct waiter, parked);
	if (waiter->manner == TEST && !waiter->result)
		REPLY(lock, waiter->request, &waiter->found);
	else
		reply_status(waiter->request, waiter->result);
	free(waiter);
}

/* Clients that lock parts of a file write to it at the same time, and the stamp that follows our
 * writes then covers theirs. */
static void doubt_record(const struct claim *claim)
{
	struct content *content = claim->handle->inode->content;
	struct range range = claim->range;
	bool open_ended = range.last == INT64_MAX;
	if (!content->inode->remote || !content->written_bytes || range.first >= content->size ||
	    (!range.first && open_ended))
		return;
	/* If it may overtake the read of the last page, it must remove that page too. */
	content_invalidate(content, range.first,
			   open_ended || content->telling.untold ? TO_THE_END : range.last + 1);
}

/* A lock promises what the last holder wrote, wherever that holder was. */
static void finish(struct waiter *waiter)
{
	if (waiter->manner == WAIT)
		fuse_req_interrupt_func(waiter->request, NULL, NULL);
	struct inode *inode = waiter->claim.handle->inode;
	if (waiter->result || waiter->manner == TEST || waiter->claim.range.type == F_UNLCK ||
	    !inode->fs->check_outside) {
		answer(&waiter->parked);
		return;
	}

	struct descriptor *file;
	struct sighting sighting;
	int err = handle_whichever(waiter->claim.handle, &file);
	if (!err) {
		err = backing_look(file->source.fd, "", FROM_SERVER, &sighting);
		descriptor_put(file);
	}
	if (err)
		content_invalidate(inode->content, 0, TO_THE_END);
	else
		content_observe(inode, &sighting, SEEN_AT_LOCK);
	doubt_record(&waiter->claim);
	notifier_after(inode->fs->notifier, inode->content, &waiter->parked);
}

/* Moves the waiters that have their results to `done`. Returns when to look again. */
static uint64_t try_all(struct locks *locks, struct list *done)
{
	uint64_t now = clock_now(), next = NEVER;
	list_for_each (at, &locks->waiters) {
		struct waiter *waiter = waiter_at(at);
		if (locks->stopping || waiter->interrupted) {
			waiter->result = locks->stopping ? -ENOTCONN : -EINTR;
		} else if (!attempt(waiter, now)) {
			next = min_u64(next, waiter->due);
			continue;
		}
		list_remove(at);
		list_append(done, at);
	}
	/* A lock that was granted may have weakened one that an earlier waiter met. */
	return list_empty(done) ? next : now;
}

static void *run(void *argument)
{
	struct locks *locks = argument;
	for (bool stopping = false; !stopping;) {
		struct list done;
		list_init(&done);
		pthread_mutex_lock(&locks->lock);
		stopping = locks->stopping;
		uint64_t next = try_all(locks, &done);
		pthread_mutex_unlock(&locks->lock);
		list_for_each (at, &done)
			finish(waiter_at(at));
		if (!stopping)
			bell_wait(&locks->bell, next);
	}
	return NULL;
}

int locks_start(struct locks **out)
{
	struct locks *locks = calloc(1, sizeof(*locks));
	if (!locks)
		return -ENOMEM;
	pthread_mutex_init(&locks->lock, NULL);
	list_init(&locks->waiters);
	int err = thread_start(&locks->thread, "locks", run, locks);
	if (err)
		free(locks);
	else
		*out = locks;
	return err;
}

void locks_stop(struct locks *locks)
{
	if (!locks)
		return;
	pthread_mutex_lock(&locks->lock);
	locks->stopping = true;
	pthread_mutex_unlock(&locks->lock);
	bell_ring(&locks->bell);
	pthread_join(locks->thread, NULL);
}

void locks_destroy(struct locks *locks)
{
	free(locks);
}

static void unlock_and_wake(struct locks *locks)
{
	bool waiting = !list_empty(&locks->waiters);
	pthread_mutex_unlock(&locks->lock);
	if (waiting)
		bell_ring(&locks->bell);
}

void locks_release_owner(struct handle *handle, uint64_t owner)
{
	struct locks *locks = handle->inode->fs->locks;
	if (!handle->inode->content->holder_count)
		return;
	thread_will_sleep();
	pthread_mutex_lock(&locks->lock);
	struct holder *holder = holder_of(&(struct claim){ .handle = handle, .owner = owner });
	if (holder)
		holder_release(holder);
	unlock_and_wake(locks);
}

/* With a handle, only the locks that were taken through it. */
static void release_holders(struct content *content, const struct handle *handle)
{
	list_for_each (at, &content->holders) {
		struct holder *holder = container_of(at, struct holder, link);
		if (!handle || holder->claim.handle == handle)
			holder_release(holder);
	}
}

void locks_release_handle(struct handle *handle)
{
	struct locks *locks = handle->inode->fs->locks;
	struct content *content = handle->inode->content;
	if (!content || !content->holder_count)
		return;
	thread_will_sleep();
	pthread_mutex_lock(&locks->lock);
	release_holders(content, handle);
	unlock_and_wake(locks);
}

void locks_release_inode(struct inode *inode)
{
	if (inode->content)
		release_holders(inode->content, NULL);
}

/* Runs under a lock of libfuse's, so it takes none. */
static void on_interrupt(fuse_req_t request, void *argument)
{
	(void)request;
	struct waiter *waiter = argument;
	waiter->interrupted = true;
	bell_ring(&waiter->locks->bell);
}

/* The next holder may be on another client. Looking at the times sends our writes to the server. */
static void publish_writes(struct handle *handle)
{
	struct descriptor *file;
	if (!handle->inode->remote || handle_whichever(handle, &file))
		return;
	thread_will_sleep();
	content_restamp(handle->inode->content, file->source.fd);
	descriptor_put(file);
}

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
	struct locks *locks = inode->fs->locks;
	*waiter = (struct waiter){ .parked.resume = answer,
				   .locks = locks,
				   .request = request,
				   .caller = caller_current(),
				   .claim = claim,
				   .manner = manner };
	inode->fs->locks_used = true;
	if (claim.range.type == F_UNLCK)
		publish_writes(claim.handle);
	if (manner == WAIT)
		fuse_req_interrupt_func(request, on_interrupt, waiter);

	pthread_mutex_lock(&locks->lock);
	waiter->since = clock_now();
	give_up_other_kind(&claim);
	bool done = attempt(waiter, waiter->since);
	if (!done && locks->stopping) {
		waiter->result = -ENOTCONN;
		done = true;
	}
	if (!done)
		list_append(&locks->waiters, &waiter->parked.link);
	unlock_and_wake(locks);
	if (done)
		finish(waiter);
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

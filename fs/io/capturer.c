#include "fs/io/capturer.h"

#include <stdlib.h>
#include <string.h>

#include "fs/coherence/file_state.h"
#include "fs/fuse/leaks.h"

#define STUCK_AFTER_NS SECOND

enum { RETRIEVALS_MAX = 32, LOOKOUTS_MAX = 64, THREADS_MOST = 64 };

/* A probe or retrieval that the kernel has yet to answer. */
struct retrieval {
	struct capturer *capturer; /* NULL in a lookout */
	struct action action;
	atomic_bool open;
};

/* A probe that a request is waiting for. */
struct lookout {
	struct retrieval retrieval;
	atomic_uint users; /* the request and the kernel; it is free at 0 */
	atomic_bool found;
	struct event answered;
};

struct capturer {
	struct fs *fs;
	struct event *wakeup;
	struct workqueue *threads;
	struct work work;
	atomic_uint_least64_t dropping_since; /* whoever clears it goes on with the work */
	atomic_bool stopping;
	atomic_uint open_count;
	atomic_bool starved; /* the thread is waiting for answers */
	struct retrieval retrievals[RETRIEVALS_MAX];
	struct lookout lookouts[LOOKOUTS_MAX];
};

static void answer_lookout(struct lookout *lookout, bool found)
{
	lookout->found = found;
	lookout->retrieval.open = false;
	event_signal(&lookout->answered);
	lookout->users--;
}

static void answer(struct retrieval *retrieval, const void *bytes, size_t length)
{
	struct capturer *capturer = retrieval->capturer;
	if (!capturer) {
		answer_lookout(container_of(retrieval, struct lookout, retrieval), length);
		return;
	}
	borrower_retrieved(capturer->fs->borrower, &retrieval->action, bytes, length);
	retrieval->open = false;
	if (--capturer->open_count <= RETRIEVALS_MAX / 4 &&
	    (atomic_exchange(&capturer->starved, false) || capturer->stopping))
		event_signal(capturer->wakeup);
}

void capturer_reply(fuse_req_t req, void *cookie, fuse_ino_t node, off_t offset,
		    struct fuse_bufvec *data)
{
	(void)node;
	(void)offset;
	struct retrieval *retrieval = cookie;
	/* It passed through the kernel; this load is what orders it after the asking thread. */
	if (retrieval->open) {
		const struct fuse_buf *buffer = &data->buf[0];
		answer(retrieval, buffer->mem, buffer->flags & FUSE_BUF_IS_FD ? 0 : buffer->size);
	}
	fuse_reply_none(req);
}

static void retrieve(const struct fs *fs, struct retrieval *retrieval, uint64_t node,
		     uint64_t offset, size_t size)
{
	retrieval->open = true;
	leaks_ignore(); /* libfuse never frees a retrieval that an unmount leaves unanswered */
	int err = fuse_lowlevel_notify_retrieve(fs->session, node, size, (off_t)offset, retrieval);
	leaks_heed();
	if (err)
		answer(retrieval, NULL, 0);
}

bool capturer_kernel_has(struct capturer *capturer, uint64_t node, uint64_t offset)
{
	struct lookout *lookout = capturer->lookouts;
	while (!atomic_compare_exchange_strong(&lookout->users, &(unsigned){ 0 }, 2))
		if (++lookout == capturer->lookouts + LOOKOUTS_MAX)
			return true;
	thread_will_sleep();
	lookout->found = true;
	retrieve(capturer->fs, &lookout->retrieval, node, offset, 1);
	uint64_t deadline = clock_now() + STUCK_AFTER_NS;
	while (lookout->retrieval.open && event_wait(&lookout->answered, deadline)) {
	}
	bool found = lookout->found;
	lookout->users--;
	return found;
}

static void ask(struct capturer *capturer, const struct action *action)
{
	struct retrieval *retrieval = capturer->retrievals;
	while (retrieval->open)
		retrieval++;
	retrieval->capturer = capturer;
	retrieval->action = *action;
	capturer->open_count++;
	retrieve(capturer->fs, retrieval, action->node, action->first * PAGE_BYTES,
		 action->kind == ACTION_PROBE ? 1 : action->count * PAGE_BYTES);
}

static void drop(struct fs *fs, const struct action *action)
{
	struct inode *inode = inode_hold_node(fs, action->node);
	struct span span = { action->first * PAGE_BYTES,
			     (action->first + action->count) * PAGE_BYTES };
	if (inode && inode->state)
		pagecache_drop(inode->state, span);
	inode_put(inode);
}

/* Sets when to come back. Returns false if another thread has taken over. */
static bool act(struct capturer *capturer, uint64_t *due)
{
	*due = NEVER;
	capturer->starved = true;
	unsigned room = RETRIEVALS_MAX - capturer->open_count;
	if (room < RETRIEVALS_MAX / 2)
		return true;
	capturer->starved = false;

	struct action actions[RETRIEVALS_MAX];
	unsigned count = borrower_actions(capturer->fs->borrower, actions, room, due);
	if (!count)
		return true;
	*due = 0;
	for (const struct action *action = actions; action < actions + count; action++)
		if (action->kind != ACTION_DROP)
			ask(capturer, action);
	uint64_t since = clock_now();
	capturer->dropping_since = since;
	for (const struct action *action = actions; action < actions + count; action++)
		if (action->kind == ACTION_DROP)
			drop(capturer->fs, action);
	return atomic_compare_exchange_strong(&capturer->dropping_since, &since, 0);
}

static void run(struct work *work)
{
	struct capturer *capturer = container_of(work, struct capturer, work);
	for (uint64_t due; !capturer->stopping && act(capturer, &due);)
		event_wait(capturer->wakeup, due);
}

int capturer_start(struct fs *fs, struct capturer **out, struct error *why)
{
	struct capturer *capturer = calloc(1, sizeof(*capturer));
	if (!capturer)
		return error_set(why, -ENOMEM, "out of memory while starting the file system");
	capturer->fs = fs;
	capturer->wakeup = borrower_wakeup(fs->borrower, DUTY_CAPTURE);
	int err = workqueue_create("capture", THREADS_MOST, &capturer->threads);
	if (err) {
		free(capturer);
		return error_set(why, err,
				 "cannot start a thread: %s.\nCheck the limit on processes.",
				 strerror(-err));
	}
	workqueue_add(capturer->threads, &capturer->work, run);
	*out = capturer;
	return 0;
}

void capturer_tick(struct capturer *capturer, uint64_t now)
{
	uint64_t since = capturer->dropping_since;
	if (since && now > since + STUCK_AFTER_NS &&
	    atomic_compare_exchange_strong(&capturer->dropping_since, &since, 0))
		workqueue_add(capturer->threads, &capturer->work, run);
}

void capturer_stop(struct capturer *capturer)
{
	if (!capturer || atomic_exchange(&capturer->stopping, true))
		return;
	event_signal(capturer->wakeup);
	workqueue_destroy(capturer->threads);

	/* libfuse keeps a record for each retrieval until it is answered. */
	uint64_t deadline = clock_now() + 100 * MILLISECOND;
	while (capturer->open_count && clock_now() < deadline)
		event_wait(capturer->wakeup, deadline);
}

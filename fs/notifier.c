#include "fs/notifier.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"

/* How long a write waits for its pages to be removed again. If it ends within a page that was not
 * cached, it keeps that page locked, and then the wait always runs out. */
#define REPAIR_NS SECOND
#define RAGGED_REPAIR_NS (50 * MILLISECOND)
#define WRITING_NS SECOND /* after a write, more are expected for this long */

struct notifier {
	struct fuse_session *session;
	pthread_t thread;
	pthread_mutex_t lock;
	pthread_cond_t work;
	struct list queue; /* of contents, each with its inode held */
	bool stopping;
};

static void notify(struct notifier *notifier, struct content *content, struct span span)
{
	if (span_empty(span))
		return;
	pthread_mutex_lock(&notifier->lock);
	content->last_write.removals++;
	content->last_write.removed = true;
	pthread_mutex_unlock(&notifier->lock);

	off_t length = span.end > INT64_MAX ? 0 : (off_t)(span.end - span.start);
	/* It fails only if the kernel has nothing to invalidate. */
	fuse_lowlevel_notify_inval_inode(notifier->session, inode_node(content->inode),
					 (off_t)span.start, length);

	pthread_mutex_lock(&notifier->lock);
	content->last_write.removals--;
	pthread_mutex_unlock(&notifier->lock);
}

/* A store moves the kernel's end of file before it copies anything, and no race undoes that. This
 * one has an address that cannot be read, so it gets no further and fills no page. A truncation
 * that ends meanwhile waits for this round before it replies. */
static void grow(struct notifier *notifier, struct content *content, uint64_t size)
{
	pthread_mutex_lock(&content->lock);
	size = min_u64(size, content->stamp.size);
	pthread_mutex_unlock(&content->lock);
	if (!size)
		return;
	struct {
		struct fuse_out_header header;
		struct fuse_notify_store_out store;
	} message = { { .len = sizeof(message) + 1, .error = FUSE_NOTIFY_STORE },
		      { .nodeid = inode_node(content->inode), .offset = size - 1, .size = 1 } };
	const struct iovec parts[] = { { &message, sizeof(message) }, { NULL, 1 } };
	syscall(SYS_writev, fuse_session_fd(notifier->session), parts, COUNT_OF(parts));
	/* The empty page that it leaves would be read apart from those after it, and of two short
	 * reads the kernel heeds only the first. */
	notify(notifier, content, (struct span){ size - 1, TO_THE_END });
}

/* Releases the lock meanwhile. */
static void serve_first(struct notifier *notifier)
{
	struct content *content = list_first(&notifier->queue, struct content, stale.link);
	struct span span = content->stale.span;
	uint64_t size = content->stale.size;
	struct list parked;
	list_init(&parked);
	list_for_each (at, &content->stale.parked) {
		list_remove(at);
		list_append(&parked, at);
	}
	content->stale.span = (struct span){ 0 };
	content->stale.size = 0;
	list_remove(&content->stale.link);
	pthread_mutex_unlock(&notifier->lock);

	notify(notifier, content, span);
	if (size) /* only now, or the zeros that pad the old last page would show */
		grow(notifier, content, size);
	content->stale.invalidations += !span_empty(span);
	content->stale.finished++;
	content->stale.rounds--;
	list_for_each (at, &parked) {
		struct parked *request = container_of(at, struct parked, link);
		request->resume(request);
	}
	inode_put(content->inode);
	pthread_mutex_lock(&notifier->lock);
}

static void *run(void *argument)
{
	struct notifier *notifier = argument;
	pthread_mutex_lock(&notifier->lock);
	while (!notifier->stopping || !list_empty(&notifier->queue)) {
		if (list_empty(&notifier->queue))
			pthread_cond_wait(&notifier->work, &notifier->lock);
		else
			serve_first(notifier);
	}
	pthread_mutex_unlock(&notifier->lock);
	return NULL;
}

int notifier_start(struct fuse_session *session, struct notifier **out)
{
	struct notifier *notifier = malloc(sizeof(*notifier));
	if (!notifier)
		return -ENOMEM;
	*notifier = (struct notifier){ .session = session,
				       .lock = PTHREAD_MUTEX_INITIALIZER,
				       .work = PTHREAD_COND_INITIALIZER };
	list_init(&notifier->queue);
	int err = thread_start(&notifier->thread, "notifier", run, notifier);
	if (err)
		free(notifier);
	else
		*out = notifier;
	return err;
}

void notifier_stop(struct notifier *notifier)
{
	if (!notifier)
		return;
	pthread_mutex_lock(&notifier->lock);
	notifier->stopping = true;
	pthread_cond_signal(&notifier->work);
	pthread_mutex_unlock(&notifier->lock);
	pthread_join(notifier->thread, NULL);
}

void notifier_destroy(struct notifier *notifier)
{
	free(notifier);
}

static void enqueue(struct notifier *notifier, struct content *content)
{
	if (!list_empty(&content->stale.link))
		return;
	inode_hold(content->inode);
	content->stale.rounds++;
	list_append(&notifier->queue, &content->stale.link);
	pthread_cond_signal(&notifier->work);
}

void notifier_invalidate(struct notifier *notifier, struct content *content, uint64_t start,
			 uint64_t end)
{
	pthread_mutex_lock(&notifier->lock);
	if (!notifier->stopping) {
		span_include(&content->stale.span, start, end);
		enqueue(notifier, content);
	}
	pthread_mutex_unlock(&notifier->lock);
}

void notifier_resize(struct notifier *notifier, struct content *content, uint64_t size)
{
	pthread_mutex_lock(&notifier->lock);
	if (!notifier->stopping) {
		content->stale.span = (struct span){ 0, TO_THE_END };
		content->stale.size = size;
		enqueue(notifier, content);
	}
	pthread_mutex_unlock(&notifier->lock);
}

void notifier_after(struct notifier *notifier, struct content *content, struct parked *parked)
{
	bool waits = false;
	if (content->stale.rounds) {
		pthread_mutex_lock(&notifier->lock);
		waits = !notifier->stopping;
		if (waits) {
			list_append(&content->stale.parked, &parked->link);
			enqueue(notifier, content);
		}
		pthread_mutex_unlock(&notifier->lock);
	}
	if (!waits)
		parked->resume(parked);
}

void notifier_wait(const struct content *content, uint64_t most_ns)
{
	if (!content->stale.rounds)
		return;
	unsigned finished = content->stale.finished;
	thread_will_sleep();
	uint64_t until = clock_now() + most_ns;
	struct timespec pause = clock_timespec(50 * MICROSECOND);
	while (content->stale.rounds && content->stale.finished - finished < 2 &&
	       clock_now() < until)
		nanosleep(&pause, NULL);
}

void notifier_drop(struct notifier *notifier, struct content *content, struct span span)
{
	/* Either way the next write is safe, but it might have to wait for a repair. */
	uint64_t written_at = content->last_write.at;
	bool busy = written_at && clock_now() < written_at + WRITING_NS;
	if (content->telling.untold || (content->writers && (busy || content->last_write.ragged)))
		return;
	content->stale.dropping = true;
	if (!content->telling.untold) { /* or a new size was found before that could be seen */
		notify(notifier, content, span);
		content->stale.invalidations++;
	}
	content->stale.dropping = false;
}

void notifier_dropping(struct content *content)
{
	content->last_write.removed = true;
}

void notifier_reading(struct notifier *notifier, struct content *content, struct span span)
{
	if (!content->writers || !content->last_write.removed)
		return;
	pthread_mutex_lock(&notifier->lock);
	span_include(&content->last_write.reread, span.start, span.end);
	pthread_mutex_unlock(&notifier->lock);
}

void notifier_written(struct notifier *notifier, struct content *content, struct span span)
{
	bool ragged = span.end % PAGE_BYTES || span.end - span.start < PAGE_BYTES;
	content->last_write.at = clock_now();
	if (ragged)
		content->last_write.ragged = true;
	if (!content->last_write.removed)
		return;

	pthread_mutex_lock(&notifier->lock);
	span.start = max_u64(span.start, content->last_write.reread.start);
	span.end = min_u64(span.end, content->last_write.reread.end);
	pthread_mutex_unlock(&notifier->lock);
	if (!span_empty(span)) {
		notifier_invalidate(notifier, content, span.start, span.end);
		notifier_wait(content, ragged ? RAGGED_REPAIR_NS : REPAIR_NS);
	}

	/* A repair that has finished is no danger to the next write. */
	pthread_mutex_lock(&notifier->lock);
	content->last_write.removed = content->last_write.removals > 0 || content->telling.untold;
	content->last_write.reread = (struct span){ 0 };
	pthread_mutex_unlock(&notifier->lock);
}

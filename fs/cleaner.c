#include "fs/cleaner.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/cgroup.h"
#include "base/clock.h"
#include "base/thread.h"
#include "fs/reach.h"

/* Long enough for a temporary file to be deleted, and for small writes to join up. */
#define AGE_NS (2 * SECOND)
/* Writeback would slow a burst of writes down, so it waits for a lull, but only so long. */
#define LULL_NS (250 * MILLISECOND)
#define PATIENCE_NS (20 * SECOND)
#define LIMIT_CHECK_NS SECOND

#define LIMIT_LEAST (2 * MIB)
#define LARGE_BYTES MIB	      /* less than this is left to age, as it may soon be written again */
#define FOLIO_BYTES (2 * MIB) /* the cache drops only whole folios, which may be this large */

enum { MEMORY_SHARE = 8, BATCH = 16 };

struct cleaner {
	pthread_t thread;
	struct bell bell;
	struct cgroup_tree cgroups;
	uint64_t limit_checked_at;
	atomic_uint_least64_t memory_bytes;

	pthread_mutex_t lock;
	pthread_cond_t room;
	struct list queue;	     /* of contents, oldest first, each with its inode held */
	atomic_uint_least64_t bytes; /* queued, or being written */
	uint64_t written_at;
	bool stopping;
};

struct chore {
	struct content *content;
	struct span span;
	uint64_t bytes;
	struct caller writer;
	struct descriptor *descriptor;
};

static uint64_t limit_of(const struct cleaner *cleaner)
{
	return max_u64(cleaner->memory_bytes / MEMORY_SHARE, LIMIT_LEAST);
}

/* The daemon can be moved to another cgroup, or its limit changed, at any time. */
static void check_limit(struct cleaner *cleaner, uint64_t now)
{
	uint64_t bytes = cleaner->cgroups.machine_bytes;
	struct cgroup cgroup;
	for (bool more = !cgroup_of(&cleaner->cgroups, 0, &cgroup); more; more = cgroup_up(&cgroup))
		bytes = min_u64(bytes, cgroup_limit(&cgroup));
	cleaner->memory_bytes = bytes;
	cleaner->limit_checked_at = now;
}

/* A partial last page stays: the store would have to read it back before an append. */
static void drop_pages(const struct content *content, int fd, struct span span)
{
	uint64_t start = span.start / FOLIO_BYTES * FOLIO_BYTES, size = content->size;
	uint64_t end = size % PAGE_BYTES ? min_u64(span.end, size - size % PAGE_BYTES) : span.end;
	if (end > start)
		posix_fadvise(fd, (off_t)start, (off_t)(end - start), POSIX_FADV_DONTNEED);
}

static void start_chore(struct chore *chore)
{
	/* A descriptor of its own, so that it uses up no error that is owed to a program's. */
	struct inode *inode = chore->content->inode;
	int err = caller_assume(chore->writer);
	if (!err)
		err = reach_open_again(inode, O_RDONLY | O_NONBLOCK, &chore->descriptor);
	if (err == -EACCES)
		err = reach_open(inode, O_WRONLY | O_NONBLOCK, &chore->descriptor);
	if (err)
		chore->descriptor = NULL;
	else
		sync_file_range(chore->descriptor->source.fd, (off_t)chore->span.start,
				(off_t)(chore->span.end - chore->span.start),
				SYNC_FILE_RANGE_WRITE);
}

static int await_writeback(const struct chore *chore, int fd)
{
	/* NFS holds on to pages until the server has committed them. */
	if (chore->content->inode->remote)
		return fdatasync(fd) ? -errno : 0;
	unsigned flags =
		SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
	off_t length = (off_t)(chore->span.end - chore->span.start);
	return sync_file_range(fd, (off_t)chore->span.start, length, flags) ? -errno : 0;
}

static void finish_chore(struct chore *chore)
{
	struct content *content = chore->content;
	if (!chore->descriptor)
		return;
	int fd = chore->descriptor->source.fd;
	int err = await_writeback(chore, fd);
	uint64_t end = min_u64(chore->span.end + FOLIO_BYTES, INT64_MAX);
	drop_pages(content, fd, (struct span){ chore->span.start, end });
	if (err == -EIO || err == -ENOSPC || err == -EDQUOT) {
		content->dirty.error = err;
		content_invalidate(content, 0, TO_THE_END);
	}
	if (!caller_assume(chore->writer))
		content_restamp(content, fd);
	descriptor_put(chore->descriptor);
}

static struct chore take(struct content *content)
{
	struct chore chore = { .content = content,
			       .span = content->dirty.span,
			       .bytes = content->dirty.bytes,
			       .writer = content->dirty.writer };
	content->dirty.span = (struct span){ 0 };
	content->dirty.bytes = 0;
	list_remove(&content->dirty.link);
	return chore;
}

static void retire(struct cleaner *cleaner, const struct chore *chore)
{
	chore->content->dirty.rounds--;
	inode_put(chore->content->inode);
	pthread_mutex_lock(&cleaner->lock);
	cleaner->bytes -= chore->bytes;
	pthread_cond_broadcast(&cleaner->room);
	pthread_mutex_unlock(&cleaner->lock);
}

static uint64_t due_time(const struct cleaner *cleaner, const struct content *content)
{
	/* On a network file system the file's stamp is waiting too. */
	uint64_t due = content->dirty.due;
	if (!due || content->inode->remote)
		return due;
	return clamp_u64(cleaner->written_at + LULL_NS, due, due + PATIENCE_NS);
}

/* Takes the chores that are due, and says when to look again. */
static size_t take_due(struct cleaner *cleaner, struct chore *chores, uint64_t now, uint64_t *next)
{
	bool pressed = cleaner->bytes >= limit_of(cleaner) / 2;
	size_t count = 0;
	*next = NEVER;
	while (count < BATCH && !list_empty(&cleaner->queue)) {
		struct content *content = list_first(&cleaner->queue, struct content, dirty.link);
		uint64_t due = due_time(cleaner, content);
		if (!pressed && due > now) {
			/* A little late, so that one wake-up serves many files. */
			*next = min_u64(due + AGE_NS / 16, now + LIMIT_CHECK_NS);
			break;
		}
		chores[count++] = take(content);
	}
	return count;
}

static void *run(void *argument)
{
	struct cleaner *cleaner = argument;
	for (;;) {
		uint64_t now = clock_now(), next;
		if (now - cleaner->limit_checked_at >= LIMIT_CHECK_NS)
			check_limit(cleaner, now);

		struct chore chores[BATCH];
		pthread_mutex_lock(&cleaner->lock);
		bool stopping = cleaner->stopping;
		size_t count = stopping ? 0 : take_due(cleaner, chores, now, &next);
		pthread_mutex_unlock(&cleaner->lock);
		if (stopping)
			return NULL;

		for (size_t i = 0; i < count; i++)
			start_chore(&chores[i]);
		for (size_t i = 0; i < count; i++) {
			finish_chore(&chores[i]);
			retire(cleaner, &chores[i]);
		}
		if (!count)
			bell_wait(&cleaner->bell, next);
	}
}

int cleaner_start(struct cleaner **out)
{
	struct cleaner *cleaner = calloc(1, sizeof(*cleaner));
	if (!cleaner)
		return -ENOMEM;
	pthread_mutex_init(&cleaner->lock, NULL);
	pthread_cond_init(&cleaner->room, NULL);
	list_init(&cleaner->queue);
	cgroup_tree_find("", &cleaner->cgroups);
	check_limit(cleaner, 0);
	int err = thread_start(&cleaner->thread, "cleaner", run, cleaner);
	if (err)
		free(cleaner);
	else
		*out = cleaner;
	return err;
}

void cleaner_stop(struct cleaner *cleaner)
{
	if (!cleaner)
		return;
	pthread_mutex_lock(&cleaner->lock);
	cleaner->stopping = true;
	pthread_mutex_unlock(&cleaner->lock);
	bell_ring(&cleaner->bell);
	pthread_join(cleaner->thread, NULL);
	free(cleaner);
}

uint64_t cleaner_memory_bytes(const struct cleaner *cleaner)
{
	return cleaner->memory_bytes;
}

void cleaner_throttle(struct cleaner *cleaner)
{
	if (cleaner->bytes < limit_of(cleaner))
		return;
	thread_will_sleep();
	bell_ring(&cleaner->bell);
	pthread_mutex_lock(&cleaner->lock);
	while (cleaner->bytes >= limit_of(cleaner))
		pthread_cond_wait(&cleaner->room, &cleaner->lock);
	pthread_mutex_unlock(&cleaner->lock);
}

void cleaner_wrote(struct cleaner *cleaner, struct content *content, uint64_t start, uint64_t end)
{
	start = start / PAGE_BYTES * PAGE_BYTES;
	end = min_u64(pages_in(end) * PAGE_BYTES, INT64_MAX);

	pthread_mutex_lock(&cleaner->lock);
	cleaner->written_at = clock_now();
	bool was_idle = list_empty(&cleaner->queue);
	if (list_empty(&content->dirty.link)) {
		inode_hold(content->inode);
		content->dirty.rounds++;
		content->dirty.due = cleaner->written_at + AGE_NS;
		list_append(&cleaner->queue, &content->dirty.link);
	}
	struct span *span = &content->dirty.span;
	span_include(span, start, end);
	uint64_t more = min_u64(end - start, span->end - span->start - content->dirty.bytes);
	content->dirty.bytes += more;
	content->dirty.writer = caller_current();
	cleaner->bytes += more;
	bool pressed = cleaner->bytes >= limit_of(cleaner) / 2;
	pthread_mutex_unlock(&cleaner->lock);
	if (was_idle || pressed)
		bell_ring(&cleaner->bell);
}

void cleaner_synced(struct cleaner *cleaner, struct content *content, int fd)
{
	/* The file stays queued, for its last page and for writes that the fsync missed. */
	struct span span = { 0 };
	pthread_mutex_lock(&cleaner->lock);
	if (content->dirty.bytes >= LARGE_BYTES) {
		span = content->dirty.span;
		cleaner->bytes -= content->dirty.bytes;
		content->dirty.bytes = 0;
		pthread_cond_broadcast(&cleaner->room);
	}
	pthread_mutex_unlock(&cleaner->lock);
	drop_pages(content, fd, span);
}

void cleaner_closed(struct cleaner *cleaner, struct content *content)
{
	pthread_mutex_lock(&cleaner->lock);
	bool hurry = content->dirty.bytes >= LARGE_BYTES;
	if (hurry) {
		content->dirty.due = 0;
		list_remove(&content->dirty.link);
		list_prepend(&cleaner->queue, &content->dirty.link);
	}
	pthread_mutex_unlock(&cleaner->lock);
	if (hurry)
		bell_ring(&cleaner->bell);
}

void cleaner_discard(struct cleaner *cleaner, struct content *content)
{
	struct chore chore = { 0 };
	pthread_mutex_lock(&cleaner->lock);
	if (!list_empty(&content->dirty.link))
		chore = take(content);
	pthread_mutex_unlock(&cleaner->lock);
	if (chore.content)
		retire(cleaner, &chore);
}

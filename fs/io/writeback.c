#include "fs/io/writeback.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/cgroup.h"
#include "fs/inode/resolve.h"
#include "fs/state.h"

/* Long enough for a temporary file to be deleted, and for small writes to join up. */
#define AGE_NS (2 * SECOND)
/* Writeback would slow a burst of writes down, so it waits for a lull, but only so long. */
#define LULL_NS (250 * MILLISECOND)
#define PATIENCE_NS (20 * SECOND)
#define LIMIT_CHECK_NS SECOND

#define LIMIT_LEAST (2 * MIB)
#define LARGE_BYTES MIB	      /* less than this is left to age, as it may soon be written again */
#define FOLIO_BYTES (2 * MIB) /* the cache drops only whole folios, which may be this large */

enum { MEMORY_SHARE = 8, FILES_AT_ONCE = 16 /* in each store */ };

struct cleaner {
	struct fs *fs;
	struct cgroup_tree cgroups;
	uint64_t limit_checked_at;
	atomic_uint_least64_t memory_bytes;

	pthread_mutex_t lock;
	pthread_cond_t room;
	struct list stores;	     /* that have a queue: of contents, oldest first */
	atomic_uint_least64_t bytes; /* queued, or being written */
	uint64_t written_at;
	bool stopping;
};

static uint64_t limit_of(const struct cleaner *cleaner)
{
	return max_u64(cleaner->memory_bytes / MEMORY_SHARE, LIMIT_LEAST);
}

static bool is_pressed(const struct cleaner *cleaner)
{
	return cleaner->bytes >= limit_of(cleaner) / 3;
}

/* One file may take two thirds, and one store eight ninths, so a stuck one leaves room. */
static bool has_room(const struct cleaner *cleaner, const struct file_state *content)
{
	uint64_t free = less(limit_of(cleaner), cleaner->bytes);
	uint64_t in_store = content->inode->store->dirty.bytes;
	return !in_store || (content->dirty.bytes < 2 * free && in_store < 8 * free);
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

/* ---- Writing back ---- */

/* A partial last page stays: the store would have to read it back before an append. */
static void drop_pages(const struct file_state *content, int fd, struct span span)
{
	uint64_t start = span.start / FOLIO_BYTES * FOLIO_BYTES, size = content_size(content);
	uint64_t end = size % PAGE_BYTES ? min_u64(span.end, size - size % PAGE_BYTES) : span.end;
	if (end > start)
		posix_fadvise(fd, (off_t)start, (off_t)(end - start), POSIX_FADV_DONTNEED);
}

static int write_back(const struct file_state *content, int fd, struct span span)
{
	/* NFS holds on to pages until the server has committed them. */
	if (inode_is_remote(content->inode))
		return fdatasync(fd) ? -errno : 0;
	unsigned flags =
		SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
	off_t length = (off_t)(span.end - span.start);
	return sync_file_range(fd, (off_t)span.start, length, flags) ? -errno : 0;
}

static void clean(struct file_state *content, struct span span, struct creds writer)
{
	/* A descriptor of its own, so that it uses up no error that is owed to a program's. */
	struct descriptor *file;
	int err = creds_assume(writer)
			  ?: reach_open_again(content->inode, O_RDONLY | O_NONBLOCK, &file);
	if (err == -EACCES)
		err = reach_open(content->inode, O_WRONLY | O_NONBLOCK, &file);
	if (err)
		return;
	file->content = content;
	err = write_back(content, file->fd, span);
	drop_pages(content, file->fd,
		   (struct span){ span.start, min_u64(span.end + FOLIO_BYTES, INT64_MAX) });
	/* Some stores cannot sync, or not through a descriptor that only reads. */
	if (err && err != -EINVAL && err != -EBADF && err != -EOPNOTSUPP && err != -ENOSYS)
		content_lose_writes(content, err);
	content_restamp(content, file->fd);
	descriptor_put(file);
}

/* ---- The queues. All of these are called under the lock. ---- */

static void count(struct cleaner *cleaner, struct file_state *content, uint64_t more,
		  uint64_t fewer)
{
	content->dirty.bytes += more - fewer;
	content->inode->store->dirty.bytes += more - fewer;
	cleaner->bytes += more - fewer;
	if (fewer)
		pthread_cond_broadcast(&cleaner->room);
}

static uint64_t waiting_bytes(const struct file_state *content)
{
	return content->dirty.bytes - content->dirty.bytes_taken;
}

static void enqueue(struct cleaner *cleaner, struct file_state *content)
{
	struct store *store = content->inode->store;
	if (list_empty(&store->dirty.queue))
		list_append(&cleaner->stores, &store->dirty.link);
	if (content->dirty.due)
		list_append(&store->dirty.queue, &content->dirty.link);
	else
		list_prepend(&store->dirty.queue, &content->dirty.link);
}

static void dequeue(struct file_state *content)
{
	struct store *store = content->inode->store;
	list_remove(&content->dirty.link);
	if (list_empty(&store->dirty.queue))
		list_remove(&store->dirty.link);
}

static uint64_t due_time(const struct cleaner *cleaner, const struct file_state *content)
{
	/* On a network file system the file's stamp is waiting too. */
	uint64_t due = content->dirty.due;
	if (!due || inode_is_remote(content->inode))
		return due;
	return clamp_u64(cleaner->written_at + LULL_NS, due, due + PATIENCE_NS);
}

/* Takes the store's next file if that is due; else lowers *next to when it will be. */
static struct file_state *take_due(struct cleaner *cleaner, struct store *store, uint64_t *next)
{
	if (list_empty(&store->dirty.queue) || cleaner->stopping)
		return NULL;
	struct file_state *content = list_first(&store->dirty.queue, struct file_state, dirty.link);
	uint64_t due = due_time(cleaner, content);
	if (!is_pressed(cleaner) && due > clock_now()) {
		/* A little late, so that one wake-up serves many files. */
		*next = min_u64(*next, due + AGE_NS / 16);
		return NULL;
	}
	dequeue(content);
	content->dirty.running = true;
	return content;
}

/* Cleans one file, and returns the next of its store that is due. Called with no lock. */
static struct file_state *clean_taken(struct cleaner *cleaner, struct file_state *content)
{
	pthread_mutex_lock(&cleaner->lock);
	struct span span = content->dirty.span;
	struct creds writer = content->dirty.writer;
	content->dirty.span = (struct span){ 0 };
	content->dirty.bytes_taken = content->dirty.bytes;
	pthread_mutex_unlock(&cleaner->lock);

	if (!span_empty(span))
		clean(content, span, writer);

	struct inode *inode = content->inode;
	pthread_mutex_lock(&cleaner->lock);
	count(cleaner, content, 0, content->dirty.bytes_taken);
	content->dirty.bytes_taken = 0;
	content->dirty.running = false;
	bool again = !span_empty(content->dirty.span);
	content->dirty.held = again;
	if (again)
		enqueue(cleaner, content);
	uint64_t due = NEVER;
	struct file_state *next = take_due(cleaner, inode->store, &due);
	inode->store->dirty.running -= !next;
	pthread_mutex_unlock(&cleaner->lock);
	if (due != NEVER)
		event_signal(&cleaner->fs->watcher_wakeup);
	if (!again)
		inode_put(inode);
	return next;
}

static void run(struct work *work)
{
	struct file_state *content = container_of(work, struct file_state, dirty.work);
	for (struct cleaner *cleaner = content->inode->fs->cleaner; content;)
		content = clean_taken(cleaner, content);
}

static uint64_t start_due(struct cleaner *cleaner)
{
	uint64_t next = NEVER;
	list_for_each (at, &cleaner->stores) {
		struct store *store = container_of(at, struct store, dirty.link);
		for (struct file_state *content; store->dirty.running < FILES_AT_ONCE &&
						 (content = take_due(cleaner, store, &next));) {
			store->dirty.running++;
			workqueue_add(cleaner->fs->helpers, &content->dirty.work, run);
		}
	}
	return next;
}

/* ---- The interface ---- */

uint64_t cleaner_tend(struct cleaner *cleaner, uint64_t now)
{
	if (cleaner->bytes && now - cleaner->limit_checked_at >= LIMIT_CHECK_NS)
		check_limit(cleaner, now);
	pthread_mutex_lock(&cleaner->lock);
	uint64_t next = start_due(cleaner);
	pthread_mutex_unlock(&cleaner->lock);
	return next;
}

struct cleaner *cleaner_create(struct fs *fs)
{
	struct cleaner *cleaner = calloc(1, sizeof(*cleaner));
	if (!cleaner)
		return NULL;
	cleaner->fs = fs;
	pthread_mutex_init(&cleaner->lock, NULL);
	pthread_cond_init(&cleaner->room, NULL);
	list_init(&cleaner->stores);
	cgroup_tree_find("", &cleaner->cgroups);
	check_limit(cleaner, 0);
	return cleaner;
}

void cleaner_stop(struct cleaner *cleaner)
{
	if (!cleaner)
		return;
	pthread_mutex_lock(&cleaner->lock);
	cleaner->stopping = true;
	pthread_cond_broadcast(&cleaner->room);
	pthread_mutex_unlock(&cleaner->lock);
}

void cleaner_destroy(struct cleaner *cleaner)
{
	free(cleaner);
}

uint64_t cleaner_memory_bytes(const struct cleaner *cleaner)
{
	return cleaner->memory_bytes;
}

void cleaner_throttle(struct cleaner *cleaner, struct file_state *content)
{
	if (has_room(cleaner, content))
		return;
	thread_will_sleep();
	pthread_mutex_lock(&cleaner->lock);
	start_due(cleaner);
	while (!has_room(cleaner, content) && !cleaner->stopping)
		pthread_cond_wait(&cleaner->room, &cleaner->lock);
	pthread_mutex_unlock(&cleaner->lock);
}

void cleaner_wrote(struct cleaner *cleaner, struct file_state *content, struct span span)
{
	span.start = span.start / PAGE_BYTES * PAGE_BYTES;
	span.end = min_u64(pages_in(span.end) * PAGE_BYTES, INT64_MAX);

	pthread_mutex_lock(&cleaner->lock);
	cleaner->written_at = clock_now();
	bool was_idle = !cleaner->bytes;
	struct span *dirty = &content->dirty.span;
	if (span_empty(*dirty))
		content->dirty.due = cleaner->written_at + AGE_NS;
	if (!content->dirty.held) {
		inode_hold(content->inode);
		content->dirty.held = true;
		enqueue(cleaner, content);
	}
	span_include(dirty, span);
	count(cleaner, content,
	      min_u64(span.end - span.start, dirty->end - dirty->start - waiting_bytes(content)),
	      0);
	content->dirty.writer = creds_stored();
	if (is_pressed(cleaner))
		start_due(cleaner);
	pthread_mutex_unlock(&cleaner->lock);
	if (was_idle)
		event_signal(&cleaner->fs->watcher_wakeup);
}

void cleaner_synced(struct cleaner *cleaner, struct file_state *content, int fd)
{
	/* The file stays queued, for its last page and for writes that the fsync missed. */
	struct span span = { 0 };
	pthread_mutex_lock(&cleaner->lock);
	if (waiting_bytes(content) >= LARGE_BYTES) {
		span = content->dirty.span;
		count(cleaner, content, 0, waiting_bytes(content));
	}
	pthread_mutex_unlock(&cleaner->lock);
	drop_pages(content, fd, span);
}

void cleaner_closed(struct cleaner *cleaner, struct file_state *content)
{
	pthread_mutex_lock(&cleaner->lock);
	if (waiting_bytes(content) >= LARGE_BYTES) {
		content->dirty.due = 0;
		if (!content->dirty.running) {
			dequeue(content);
			enqueue(cleaner, content);
			start_due(cleaner);
		}
	}
	pthread_mutex_unlock(&cleaner->lock);
}

void cleaner_discard(struct cleaner *cleaner, struct file_state *content)
{
	pthread_mutex_lock(&cleaner->lock);
	count(cleaner, content, 0, waiting_bytes(content));
	content->dirty.span = (struct span){ 0 };
	bool queued = content->dirty.held && !content->dirty.running;
	if (queued) {
		dequeue(content);
		content->dirty.held = false;
	}
	pthread_mutex_unlock(&cleaner->lock);
	if (queued)
		inode_put(content->inode);
}

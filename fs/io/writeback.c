#include "fs/io/writeback.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/cgroup.h"
#include "fs/inode/resolve.h"

/* Long enough for a temporary file to be deleted, and for small writes to join up. */
#define AGE_NS (2 * SECOND)
/* Writeback would slow a burst of writes down, so it waits for a lull, but only so long. */
#define LULL_NS (250 * MILLISECOND)
#define DELAY_MOST_NS (20 * SECOND)
#define LIMIT_CHECK_NS SECOND

#define LIMIT_LEAST (2 * MIB)
#define LARGE_BYTES MIB	      /* less than this is left to age, as it may soon be written again */
#define FOLIO_BYTES (2 * MIB) /* the cache drops only whole folios, which may be this large */

enum { MEMORY_SHARE = 8, FILES_AT_ONCE = 16 /* in each store */ };

struct writeback {
	struct fs *fs;
	struct cgroup_tree cgroups;
	uint64_t limit_checked_at;
	atomic_uint_least64_t memory_bytes;

	pthread_mutex_t lock;
	pthread_cond_t room;
	struct list stores;	     /* that have a queue: of files, oldest first */
	atomic_uint_least64_t bytes; /* queued, or being written */
	uint64_t written_at;
	bool stopping;
};

/* Under the lock. */
struct writeback_file {
	struct inode *inode;
	struct list link; /* in its store's queue */
	struct work work;
	struct span span;
	atomic_uint_least64_t bytes; /* waiting, or being written */
	uint64_t bytes_taken, due;
	struct creds writer;
	bool running;
	atomic_bool held; /* it is queued or running, and its inode is held */
};

static uint64_t limit_of(const struct writeback *writeback)
{
	return max_u64(writeback->memory_bytes / MEMORY_SHARE, LIMIT_LEAST);
}

static bool is_pressed(const struct writeback *writeback)
{
	return writeback->bytes >= limit_of(writeback) / 3;
}

/* One file may take two thirds, and one store eight ninths, so a stuck one leaves room. */
static bool has_room(const struct writeback *writeback, const struct writeback_file *file)
{
	uint64_t free = less(limit_of(writeback), writeback->bytes);
	uint64_t in_store = file->inode->store->dirty.bytes;
	return !in_store || (file->bytes < 2 * free && in_store < 8 * free);
}

/* The daemon can be moved to another cgroup, or its limit changed, at any time. */
static void check_limit(struct writeback *writeback, uint64_t now)
{
	uint64_t bytes = writeback->cgroups.machine_bytes;
	struct cgroup cgroup;
	for (bool more = !cgroup_of(&writeback->cgroups, 0, &cgroup); more;
	     more = cgroup_up(&cgroup))
		bytes = min_u64(bytes, cgroup_limit(&cgroup));
	writeback->memory_bytes = bytes;
	writeback->limit_checked_at = now;
}

/* ---- Writing back ---- */

/* A partial last page stays: the store would have to read it back before an append. */
static void drop_pages(const struct file_state *state, int fd, struct span span)
{
	uint64_t start = span.start / FOLIO_BYTES * FOLIO_BYTES, size = file_state_size(state);
	uint64_t end = size % PAGE_BYTES ? min_u64(span.end, size - size % PAGE_BYTES) : span.end;
	if (end > start)
		posix_fadvise(fd, (off_t)start, (off_t)(end - start), POSIX_FADV_DONTNEED);
}

static int write_back(const struct file_state *state, int fd, struct span span)
{
	/* NFS holds on to pages until the server has committed them. */
	if (inode_is_remote(state->inode))
		return fdatasync(fd) ? -errno : 0;
	unsigned flags =
		SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
	off_t length = (off_t)(span.end - span.start);
	return sync_file_range(fd, (off_t)span.start, length, flags) ? -errno : 0;
}

static void clean(struct file_state *state, struct span span, struct creds writer)
{
	/* A descriptor of its own, so that it uses up no error that is owed to a program's. */
	struct descriptor *file;
	int err = creds_assume(writer)
			  ?: resolve_open_again(state->inode, O_RDONLY | O_NONBLOCK, &file);
	if (err == -EACCES)
		err = resolve_open(state->inode, O_WRONLY | O_NONBLOCK, &file);
	if (err)
		return;
	file->inode = state->inode;
	err = write_back(state, file->fd, span);
	drop_pages(state, file->fd,
		   (struct span){ span.start, min_u64(span.end + FOLIO_BYTES, INT64_MAX) });
	/* Some stores cannot sync, or not through a descriptor that only reads. */
	if (err && err != -EINVAL && err != -EBADF && err != -EOPNOTSUPP && err != -ENOSYS)
		lost_writes_record(state, err);
	file_state_restamp(state, file->fd);
	descriptor_put(file);
}

/* ---- The queues. All of these are called under the lock. ---- */

static void count(struct writeback *writeback, struct writeback_file *file, uint64_t more,
		  uint64_t fewer)
{
	file->bytes += more - fewer;
	file->inode->store->dirty.bytes += more - fewer;
	writeback->bytes += more - fewer;
	if (fewer)
		pthread_cond_broadcast(&writeback->room);
}

static uint64_t waiting_bytes(const struct writeback_file *file)
{
	return file->bytes - file->bytes_taken;
}

static void enqueue(struct writeback *writeback, struct writeback_file *file)
{
	struct store *store = file->inode->store;
	if (list_empty(&store->dirty.queue))
		list_append(&writeback->stores, &store->dirty.link);
	if (file->due)
		list_append(&store->dirty.queue, &file->link);
	else
		list_prepend(&store->dirty.queue, &file->link);
}

static void dequeue(struct writeback_file *file)
{
	struct store *store = file->inode->store;
	list_remove(&file->link);
	if (list_empty(&store->dirty.queue))
		list_remove(&store->dirty.link);
}

static uint64_t due_time(const struct writeback *writeback, const struct writeback_file *file)
{
	/* On a network file system the file's stamp is waiting too. */
	uint64_t due = file->due;
	if (!due || inode_is_remote(file->inode))
		return due;
	return clamp_u64(writeback->written_at + LULL_NS, due, due + DELAY_MOST_NS);
}

/* Takes the store's next file if that is due; else lowers *next to when it will be. */
static struct writeback_file *take_due(struct writeback *writeback, struct store *store,
				       uint64_t *next)
{
	if (list_empty(&store->dirty.queue) || writeback->stopping)
		return NULL;
	struct writeback_file *file = list_first(&store->dirty.queue, struct writeback_file, link);
	uint64_t due = due_time(writeback, file);
	if (!is_pressed(writeback) && due > clock_now()) {
		/* A little late, so that one wake-up serves many files. */
		*next = min_u64(*next, due + AGE_NS / 16);
		return NULL;
	}
	dequeue(file);
	file->running = true;
	return file;
}

/* Cleans one file, and returns the next of its store that is due. Called with no lock. */
static struct writeback_file *clean_taken(struct writeback *writeback, struct writeback_file *file)
{
	pthread_mutex_lock(&writeback->lock);
	struct span span = file->span;
	struct creds writer = file->writer;
	file->span = (struct span){ 0 };
	file->bytes_taken = file->bytes;
	pthread_mutex_unlock(&writeback->lock);

	if (!span_empty(span))
		clean(file->inode->state, span, writer);

	struct inode *inode = file->inode;
	pthread_mutex_lock(&writeback->lock);
	count(writeback, file, 0, file->bytes_taken);
	file->bytes_taken = 0;
	file->running = false;
	bool again = !span_empty(file->span);
	file->held = again;
	if (again)
		enqueue(writeback, file);
	uint64_t due = NEVER;
	struct writeback_file *next = take_due(writeback, inode->store, &due);
	inode->store->dirty.running -= !next;
	pthread_mutex_unlock(&writeback->lock);
	if (due != NEVER)
		event_signal(&writeback->fs->watcher_wakeup);
	if (!again)
		inode_put(inode);
	return next;
}

static void run(struct work *work)
{
	struct writeback_file *file = container_of(work, struct writeback_file, work);
	for (struct writeback *writeback = file->inode->fs->writeback; file;)
		file = clean_taken(writeback, file);
}

static uint64_t start_due(struct writeback *writeback)
{
	uint64_t next = NEVER;
	list_for_each (at, &writeback->stores) {
		struct store *store = container_of(at, struct store, dirty.link);
		for (struct writeback_file *file; store->dirty.running < FILES_AT_ONCE &&
						  (file = take_due(writeback, store, &next));) {
			store->dirty.running++;
			workqueue_add(writeback->fs->helpers, &file->work, run);
		}
	}
	return next;
}

/* ---- The interface ---- */

uint64_t writeback_tick(struct writeback *writeback, uint64_t now)
{
	if (writeback->bytes && now - writeback->limit_checked_at >= LIMIT_CHECK_NS)
		check_limit(writeback, now);
	pthread_mutex_lock(&writeback->lock);
	uint64_t next = start_due(writeback);
	pthread_mutex_unlock(&writeback->lock);
	return next;
}

struct writeback *writeback_create(struct fs *fs)
{
	struct writeback *writeback = calloc(1, sizeof(*writeback));
	if (!writeback)
		return NULL;
	writeback->fs = fs;
	pthread_mutex_init(&writeback->lock, NULL);
	pthread_cond_init(&writeback->room, NULL);
	list_init(&writeback->stores);
	cgroup_tree_find("", &writeback->cgroups);
	check_limit(writeback, 0);
	return writeback;
}

void writeback_stop(struct writeback *writeback)
{
	pthread_mutex_lock(&writeback->lock);
	writeback->stopping = true;
	pthread_cond_broadcast(&writeback->room);
	pthread_mutex_unlock(&writeback->lock);
}

uint64_t writeback_memory_bytes(const struct writeback *writeback)
{
	return writeback->memory_bytes;
}

bool writeback_prepare(struct file_state *state)
{
	if (state->dirty)
		return true;
	struct writeback_file *file = calloc(1, sizeof(*file)), *none = NULL;
	if (!file)
		return false;
	file->inode = state->inode;
	list_init(&file->link);
	if (!atomic_compare_exchange_strong(&state->dirty, &none, file))
		free(file);
	return true;
}

bool writeback_is_pending(const struct inode *inode)
{
	const struct writeback_file *file = inode->state ? inode->state->dirty : NULL;
	return file && file->held;
}

void writeback_throttle(struct file_state *state)
{
	struct writeback *writeback = state->inode->fs->writeback;
	struct writeback_file *file = state->dirty;
	if (has_room(writeback, file))
		return;
	thread_will_sleep();
	pthread_mutex_lock(&writeback->lock);
	start_due(writeback);
	while (!has_room(writeback, file) && !writeback->stopping)
		pthread_cond_wait(&writeback->room, &writeback->lock);
	pthread_mutex_unlock(&writeback->lock);
}

void writeback_wrote(struct file_state *state, struct span span)
{
	struct writeback *writeback = state->inode->fs->writeback;
	struct writeback_file *file = state->dirty;
	span.start = span.start / PAGE_BYTES * PAGE_BYTES;
	span.end = min_u64(pages_in(span.end) * PAGE_BYTES, INT64_MAX);

	pthread_mutex_lock(&writeback->lock);
	writeback->written_at = clock_now();
	bool was_idle = !writeback->bytes;
	struct span *dirty = &file->span;
	if (span_empty(*dirty))
		file->due = writeback->written_at + AGE_NS;
	if (!file->held) {
		inode_hold(state->inode);
		file->held = true;
		enqueue(writeback, file);
	}
	span_include(dirty, span);
	count(writeback, file,
	      min_u64(span.end - span.start, dirty->end - dirty->start - waiting_bytes(file)), 0);
	file->writer = creds_stored();
	if (is_pressed(writeback))
		start_due(writeback);
	pthread_mutex_unlock(&writeback->lock);
	if (was_idle)
		event_signal(&writeback->fs->watcher_wakeup);
}

void writeback_synced(struct file_state *state, int fd)
{
	struct writeback *writeback = state->inode->fs->writeback;
	struct writeback_file *file = state->dirty;
	if (!file)
		return;
	/* The file stays queued, for its last page and for writes that the fsync missed. */
	struct span span = { 0 };
	pthread_mutex_lock(&writeback->lock);
	if (waiting_bytes(file) >= LARGE_BYTES) {
		span = file->span;
		count(writeback, file, 0, waiting_bytes(file));
	}
	pthread_mutex_unlock(&writeback->lock);
	drop_pages(state, fd, span);
}

void writeback_closed(struct file_state *state)
{
	struct writeback *writeback = state->inode->fs->writeback;
	struct writeback_file *file = state->dirty;
	pthread_mutex_lock(&writeback->lock);
	if (waiting_bytes(file) >= LARGE_BYTES) {
		file->due = 0;
		if (!file->running) {
			dequeue(file);
			enqueue(writeback, file);
			start_due(writeback);
		}
	}
	pthread_mutex_unlock(&writeback->lock);
}

void writeback_discard(struct file_state *state)
{
	struct writeback *writeback = state->inode->fs->writeback;
	struct writeback_file *file = state->dirty;
	if (!file)
		return;
	pthread_mutex_lock(&writeback->lock);
	count(writeback, file, 0, waiting_bytes(file));
	file->span = (struct span){ 0 };
	bool queued = file->held && !file->running;
	if (queued) {
		dequeue(file);
		file->held = false;
	}
	pthread_mutex_unlock(&writeback->lock);
	if (queued)
		inode_put(state->inode);
}

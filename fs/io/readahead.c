#include "fs/io/readahead.h"

#include <stdlib.h>

#include "fs/fuse/bdi_readahead.h"
#include "fs/io/window.h"
#include "fs/policy/read_around.h"
#include "fs/store/proc_task.h"

#define SWEEP_EVERY (250 * MILLISECOND)
#define PAUSED_AFTER (250 * MILLISECOND) /* it then stops counting among those that share */
#define ABANDONED_AFTER (3 * SECOND)
#define ABANDONED_WHEN_SHORT SECOND
enum {
	STREAMS_MAX = 64, /* of one handle */
	/* Reads that follow each other exactly are a stream after this many pages, which is long
	 * before the borrower would say so. The kernel's own readahead is among the cached ones. */
	UNCACHED_STREAM_PAGES = 32,
	CACHED_STREAM_PAGES = 128,
	MID_FILE_FACTOR = 3, /* a run that starts there is more often one column, or one record */
	CACHED_REQUEST_LEAST = 16,
	FOLLOWING_PAGES_LEAST = 16, /* loaded for an uncached read that follows another */
	OVERTAKING_MOST = 8,	    /* requests */
	LOOKS_AT_FIRST_THREAD = 16,
	LOOKS_MOST = 1024,
};

struct readahead {
	struct loaders loaders;
	unsigned processors;
	atomic_uint streams; /* that are active */
	atomic_uint depth;   /* the latest that was found, from which a new handle starts */
	uint64_t sweep_at;

	pthread_mutex_t lock;
	struct list files; /* that have been read lately */
};

struct read_stream {
	uint64_t run;	 /* the borrower's name for it */
	uint64_t start;	 /* a page */
	uint64_t offset; /* the end of its furthest read */
	uint64_t front;	 /* all pages below it have been asked for, by a read or by a window */
	uint64_t read_at;
	bool split; /* the rest of its last read is still to come */
	bool confirmed, active;
};

struct readahead_file {
	struct readahead *readahead;
	struct list link;      /* changed under both locks */
	struct window_set set; /* its lock guards what follows too */
	struct read_depth depth;
	unsigned limit; /* the latest on the depth */
	uint64_t read_at;
	struct read_around *around; /* if the file suits that */
	uint64_t fault_pages; /* the kernel reads this many around one, which makes no stream */
	struct fault_watch {
		pid_t thread;
		uint64_t faults; /* that it had taken at the first look */
		unsigned looks;
		bool mapped;
	} watch;
	unsigned stream_count;
	struct read_stream streams[STREAMS_MAX];
};

int readahead_create(struct read_buffers *buffers, uint64_t memory, unsigned threads,
		     struct readahead **out)
{
	struct readahead *readahead = calloc(1, sizeof(*readahead));
	int err = readahead ? loaders_init(&readahead->loaders, buffers, memory, threads) : -ENOMEM;
	if (err) {
		free(readahead);
		return err;
	}
	readahead->processors = thread_processors();
	readahead->depth = DEPTH_FIRST;
	thread_init_lock(&readahead->lock);
	list_init(&readahead->files);
	*out = readahead;
	return 0;
}

void readahead_destroy(struct readahead *readahead)
{
	if (!readahead)
		return;
	loaders_destroy(&readahead->loaders);
	pthread_mutex_destroy(&readahead->lock);
	free(readahead);
}

/* ---- Files ---- */

static struct readahead_file *create_file(struct readahead *readahead, struct handle *handle)
{
	struct readahead_file *file = calloc(1, sizeof(*file)), *other = NULL;
	if (!file)
		return NULL;
	file->readahead = readahead;
	file->fault_pages = pages_in(bdi_readahead_bytes(handle->inode->fs->bdi));
	list_init(&file->link);
	window_set_init(&file->set, &readahead->loaders, handle);
	read_depth_init(&file->depth, readahead->depth);
	if (atomic_compare_exchange_strong(&handle->readahead, &other, file))
		return file;
	window_set_destroy(&file->set);
	free(file);
	return other;
}

/* NULL without memory. */
static struct readahead_file *lock_file(struct readahead *readahead, struct handle *handle)
{
	struct readahead_file *file = handle->readahead;
	if (!file && !(file = create_file(readahead, handle)))
		return NULL;
	pthread_mutex_lock(&file->set.lock);
	if (!file->read_at) {
		pthread_mutex_lock(&readahead->lock);
		list_append(&readahead->files, &file->link);
		pthread_mutex_unlock(&readahead->lock);
	}
	file->read_at = clock_now();
	return file;
}

/* ---- Streams ---- */

static void set_active(struct readahead_file *file, struct read_stream *stream, bool active)
{
	if (stream->active != active)
		file->readahead->streams += active ? 1 : -1U;
	stream->active = active;
}

/* Drops the owner's windows that end by `page`. Returns whether one had not been read at all. */
static bool drop_windows(struct readahead_file *file, const void *owner, uint64_t page)
{
	bool unused = false;
	for_each_window (window, &file->set) {
		if (window->owner != owner || window->useless || window->readers ||
		    window_end(window) > page)
			continue;
		unused |= pages_in(window->bytes_unread) == window->load.fill.count;
		window_drop(window);
	}
	return unused;
}

static void drop_unread(struct readahead_file *file, struct read_stream *stream, uint64_t page)
{
	if (!drop_windows(file, stream, page))
		return;
	read_depth_unused(&file->depth);
	file->readahead->depth = file->depth.pages;
}

static void stop_stream(struct readahead_file *file, struct read_stream *stream)
{
	drop_unread(file, stream, UINT64_MAX);
	set_active(file, stream, false);
	stream->front = pages_in(stream->offset);
}

static struct read_stream *find_stream(struct readahead_file *file,
				       const struct read_request *request, uint64_t offset)
{
	struct read_stream *found = NULL;
	for (struct read_stream *at = file->streams; at < file->streams + file->stream_count;
	     at++) {
		if (at->offset == offset)
			return at;
		if (request->run && at->run == request->run)
			found = at;
	}
	return found;
}

static struct read_stream *start_stream(struct readahead_file *file, uint64_t offset)
{
	struct read_stream *stream = file->streams;
	if (file->stream_count < STREAMS_MAX) {
		stream += file->stream_count++;
	} else {
		for (struct read_stream *at = stream; at < file->streams + STREAMS_MAX; at++)
			if (at->active != stream->active ? stream->active
							 : at->read_at < stream->read_at)
				stream = at;
		stop_stream(file, stream);
	}
	*stream = (struct read_stream){ .start = offset / PAGE_BYTES, .offset = offset };
	return stream;
}

/* A request holds 1 MiB of a program's memory, in whole pages. So a read into a buffer that is not
 * aligned comes as a little less than that, and then the rest. */
static bool is_split(const struct read_request *request, struct span bytes)
{
	uint64_t size = bytes.end - bytes.start;
	return request->uncached && size < MIB && size > MIB - 64 * KIB &&
	       (size % PAGE_BYTES || bytes.end % PAGE_BYTES) && bytes.end < request->file_size;
}

/* Adds windows from the stream's front, until they reach `until` or there is no room. */
static void add_windows(struct readahead_file *file, struct read_stream *stream,
			const struct read_request *request, struct span bytes, uint64_t until,
			unsigned size)
{
	while (stream->front < min_u64(until, pages_in(request->file_size))) {
		uint64_t page = stream->front, end = page + size;
		end -= stream->confirmed ? end % WINDOW_PAGES_LEAST : 0;
		struct window *window = window_find(&file->set, page);
		bool needed = page < pages_in(bytes.end);
		if (!window && file->around && !request->uncached)
			end = read_around_unread_until(file->around,
						       max_u64(page, pages_in(bytes.end)), end);
		if (!window && page < end)
			window = window_add(
				&file->set, stream, stream->confirmed,
				max_u64(page * PAGE_BYTES, bytes.start),
				min_u64(window_gap_end(&file->set, page, end) * PAGE_BYTES,
					request->file_size),
				needed);
		if (!window)
			break;
		stream->front = window_end(window);
		if (file->around)
			read_around_note_asked(file->around, page, stream->front);
	}
}

static void read_ahead(struct readahead_file *file, struct read_stream *stream,
		       const struct read_request *request, struct span bytes)
{
	struct readahead *readahead = file->readahead;
	uint64_t first = bytes.start / PAGE_BYTES, end = pages_in(bytes.end);
	set_active(file, stream, stream->offset < request->file_size);
	drop_unread(file, stream, less(first, OVERTAKING_MOST * max_u64(end - first, 32)));

	file->limit = read_depth_limit(less(end, stream->start), readahead->loaders.budget,
				       readahead->streams, readahead->processors, file->set.prompt);
	unsigned depth = (unsigned)min_u64(file->depth.pages, file->limit);
	unsigned size = read_depth_window(depth, (unsigned)(end - first));
	add_windows(file, stream, request, bytes, end + less(depth, size / 2), size);
}

/* ---- Files that are read whole, but out of order ---- */

static bool is_dense(struct readahead_file *file, const struct read_request *request)
{
	if (request->uncached)
		return false;
	bool suits = read_around_suits(request->file_size, request->job.ram_bytes);
	uint64_t pages = pages_in(request->file_size);
	if (file->around && (!suits || file->around->pages != pages)) {
		free(file->around);
		file->around = NULL;
	}
	if (suits && !file->around)
		file->around = read_around_create(pages, file->fault_pages);
	return file->around &&
	       read_around_note_read(file->around, request->first, request->first + request->count,
				     file->read_at);
}

/* A program that picks a few columns with read() jumps as a checkpoint's loader does, but takes no
 * faults. One that cannot be seen is presumed to take them. Without the lock: /proc may wait. */
static void look_for_faults(struct readahead_file *file, struct fault_watch seen, pid_t reader)
{
	/* A fault counts once it ends, and other threads jump meanwhile. So each is watched longer.
	 */
	bool first =
		!seen.thread || (seen.looks >= LOOKS_AT_FIRST_THREAD && bits_set(seen.looks) == 1);
	struct thread_io io;
	thread_will_sleep();
	bool found = task_io(first ? reader : seen.thread, &io);
	pthread_mutex_lock(&file->set.lock);
	if (first && found) {
		file->watch.thread = reader;
		file->watch.faults = io.major_faults;
	} else if (!found || io.major_faults > seen.faults) {
		file->watch.mapped = true;
	}
	pthread_mutex_unlock(&file->set.lock);
}

/* Adds a window of the next pages that no one has asked for, if they begin before `until`. */
static bool add_around(struct readahead_file *file, const struct read_request *request,
		       uint64_t page, uint64_t until, unsigned size)
{
	unsigned count = read_around_next(file->around, &page, size);
	if (!count || page >= until ||
	    !window_add(&file->set, file, true, page * PAGE_BYTES,
			min_u64((page + count) * PAGE_BYTES, request->file_size), false))
		return false;
	read_around_note_asked(file->around, page, page + count);
	return true;
}

/* What follows the read comes first. While the store would otherwise be idle, so does the rest. The
 * windows are the file's, and stay for as long as it is being read. */
static void read_around(struct readahead_file *file, const struct read_request *request)
{
	struct readahead *readahead = file->readahead;
	struct window_set *set = &file->set;
	for (struct read_stream *at = file->streams; at < file->streams + file->stream_count; at++)
		set_active(file, at, at->read_at == file->read_at);
	for_each_window (window, set)
		window->owner = file;
	uint64_t end = request->first + request->count, room = readahead->loaders.budget * 3 / 4;
	for (uint64_t page = request->first; page < end;) {
		struct window *window =
			window_find(set, page)
				?: window_add(set, file, true, page * PAGE_BYTES,
					      min_u64(window_gap_end(set, page, end) * PAGE_BYTES,
						      request->file_size),
					      true);
		page = window ? window_end(window) : end;
	}
	file->limit = read_depth_limit(DEPTH_MOST, readahead->loaders.budget, readahead->streams,
				       readahead->processors, set->prompt);
	unsigned depth = (unsigned)min_u64(file->depth.pages, file->limit);
	unsigned size = read_depth_window(depth, request->count);
	while (set->pages < room && add_around(file, request, end, end + depth, size)) {
	}
	room = min_u64(min_u64(room / 2, DEPTH_MOST), read_around_allowance(file->around));
	while (!set->prompt && set->pages < room && set->pages_in_flight < depth &&
	       (add_around(file, request, end, UINT64_MAX, size) ||
		add_around(file, request, 0, end, size))) {
	}
}

/* ---- Reads ---- */

void readahead_extend(struct readahead *readahead, struct handle *handle,
		      const struct read_request *request, struct span bytes)
{
	if (!request->stream && !request->uncached && request->count < CACHED_REQUEST_LEAST)
		return;
	struct readahead_file *file = lock_file(readahead, handle);
	if (!file)
		return;
	uint64_t first = bytes.start / PAGE_BYTES, end = pages_in(bytes.end);
	struct read_stream *stream = find_stream(file, request, bytes.start);
	bool follows = stream && stream->offset == bytes.start;
	bool is_rest = follows && stream->split && end - first <= CACHED_REQUEST_LEAST;
	stream = stream ?: start_stream(file, bytes.start);
	uint64_t enough = request->uncached ? UNCACHED_STREAM_PAGES : CACHED_STREAM_PAGES;
	enough *= stream->start ? MID_FILE_FACTOR : 1;
	bool beyond_fault =
		request->uncached || !stream->start || end > stream->start + file->fault_pages;
	stream->confirmed |=
		beyond_fault &&
		(request->stream || (follows && !is_rest && first >= stream->start + enough));
	stream->run = request->run ?: stream->run;
	stream->offset = max_u64(stream->offset, bytes.end);
	stream->read_at = file->read_at;
	stream->split = is_split(request, bytes);

	/* Requests overtake each other, and a late one must not have served pages loaded again. */
	stream->front = max_u64(stream->front, first);
	if (follows && !is_rest && stream->front == pages_in(bytes.start))
		stream->front =
			first; /* the page that it shares with the last may be in no window */
	uint64_t needed = min_u64(less(end, stream->front), WINDOW_PAGES_MOST);
	bool dense = is_dense(file, request);
	const struct fault_watch seen = file->watch;
	bool looks = dense && !seen.mapped && !follows && seen.looks < LOOKS_MOST;
	file->watch.looks += looks;
	if (dense && seen.mapped)
		read_around(file, request);
	else if (stream->confirmed)
		read_ahead(file, stream, request, bytes);
	else if (is_rest)
		drop_windows(file, stream, first);
	else if (stream->split || (request->uncached && follows))
		add_windows(file, stream, request, bytes, end,
			    (unsigned)max_u64(needed, FOLLOWING_PAGES_LEAST));
	stream->front = max_u64(stream->front, end);
	pthread_mutex_unlock(&file->set.lock);
	if (looks)
		look_for_faults(file, seen, request->thread);
}

void readahead_whole(struct readahead *readahead, struct handle *handle, uint64_t file_size)
{
	struct readahead_file *file = lock_file(readahead, handle);
	if (!file)
		return;
	/* Half of the budget is left for streams. */
	if (readahead->loaders.pages < readahead->loaders.budget / 2 && !window_find(&file->set, 0))
		window_add(&file->set, file, false, 0, file_size, true);
	pthread_mutex_unlock(&file->set.lock);
}

static void note_served(struct readahead_file *file, unsigned pages, uint64_t waited, uint64_t now)
{
	unsigned before = file->depth.pages;
	read_depth_served(&file->depth, pages, waited, file->limit, now);
	if (file->depth.pages != before)
		file->readahead->depth = file->depth.pages;
}

struct load *readahead_take(struct handle *handle, uint64_t page, uint64_t file_size)
{
	struct readahead_file *file = handle->readahead;
	if (!file)
		return NULL;
	pthread_mutex_lock(&file->set.lock);
	struct window *window = window_find(&file->set, page);
	if (window) {
		const struct fill *fill = &window->load.fill;
		uint64_t since = window->state == WINDOW_READY ? 0 : clock_now();
		bool is_first = !window->readers && pages_in(window->bytes_unread) == fill->count;
		window_enter(window);
		if (is_first) {
			uint64_t now = clock_now();
			note_served(file, fill->count, since ? now - since : 0, now);
		}
		/* If it ends early, the file may have grown since. */
		if (window->useless || fill->end < file_size ||
		    !fill_is_current(handle->inode->fs->borrower, fill)) {
			read_depth_unused(&file->depth);
			window->useless = true;
			window_leave(window, 0);
			window = NULL;
		}
	}
	pthread_mutex_unlock(&file->set.lock);
	return window ? &window->load : NULL;
}

void readahead_return(struct load *load, uint64_t bytes)
{
	struct window *window = container_of(load, struct window, load);
	struct window_set *set = window->set;
	pthread_mutex_lock(&set->lock);
	window_leave(window, bytes);
	pthread_mutex_unlock(&set->lock);
}

/* ---- Ending ---- */

void readahead_release(struct handle *handle)
{
	struct readahead_file *file = handle->readahead;
	if (!file)
		return;
	pthread_mutex_lock(&file->readahead->lock);
	list_remove(&file->link);
	pthread_mutex_unlock(&file->readahead->lock);
	pthread_mutex_lock(&file->set.lock);
	for (unsigned i = 0; i < file->stream_count; i++)
		stop_stream(file, &file->streams[i]);
	pthread_mutex_unlock(&file->set.lock);
	window_set_destroy(&file->set);
	free(file->around);
	free(file);
}

static void sweep(struct readahead_file *file, uint64_t patience, uint64_t now)
{
	for (struct read_stream *at = file->streams; at < file->streams + file->stream_count;
	     at++) {
		if (now > at->read_at + patience)
			stop_stream(file, at);
		else if (now > at->read_at + PAUSED_AFTER)
			set_active(file, at, false);
	}
	bool idle = now > file->read_at + patience;
	if (idle)
		drop_windows(file, file, UINT64_MAX);
	window_set_sweep(&file->set, now);
	if (idle && list_empty(&file->set.windows)) {
		list_remove(&file->link);
		file->read_at = 0;
	}
}

uint64_t readahead_tick(struct readahead *readahead, uint64_t now)
{
	if (now < readahead->sweep_at)
		return readahead->sweep_at;
	bool is_short = readahead->loaders.pages > readahead->loaders.budget / 2;
	pthread_mutex_lock(&readahead->lock);
	list_for_each (at, &readahead->files) {
		struct readahead_file *file = container_of(at, struct readahead_file, link);
		if (pthread_mutex_trylock(&file->set.lock)) /* against the order of the two */
			continue;
		sweep(file, is_short ? ABANDONED_WHEN_SHORT : ABANDONED_AFTER, now);
		pthread_mutex_unlock(&file->set.lock);
	}
	readahead->sweep_at = list_empty(&readahead->files) ? 0 : now + SWEEP_EVERY;
	pthread_mutex_unlock(&readahead->lock);
	return readahead->sweep_at ?: NEVER;
}

#include "fs/io/window.h"

#include <stdlib.h>

#define BUDGET_LEAST (4 * MIB)
#define STUCK_AFTER SECOND
#define PROMPT_DELAY (400 * MICROSECOND)
#define PROMPT_PAGE_TIME (2 * MICROSECOND)
#define PROMPT_LASTS (2 * SECOND) /* since most windows are late while processors are short */
enum { BUDGET_SHARE = 16 };

int loaders_init(struct loaders *loaders, struct read_buffers *buffers, uint64_t memory,
		 unsigned threads)
{
	loaders->buffers = buffers;
	loaders->budget = max_u64(memory / BUDGET_SHARE, BUDGET_LEAST) / PAGE_BYTES;
	return workqueue_create("readahead", threads, &loaders->threads);
}

void loaders_destroy(struct loaders *loaders)
{
	workqueue_destroy(loaders->threads);
}

/* ---- Loading ---- */

/* Whoever succeeds has the window to itself. A loader needs no lock for this, since the set of a
 * window that was dropped while it was queued may be gone. */
static bool claim(struct window *window)
{
	enum window_state queued = WINDOW_QUEUED;
	return atomic_compare_exchange_strong(&window->state, &queued, WINDOW_LOADING);
}

static void put(struct window *window)
{
	if (!--window->holders)
		free(window);
}

/* Other nodes may want its pages before this one does, so they are published at once. */
static int fill_window(struct window *window)
{
	struct handle *handle = window->set->handle;
	struct fs *fs = handle->inode->fs;
	struct fill *fill = &window->load.fill;
	const struct span span = { fill->first * PAGE_BYTES, window_end(window) * PAGE_BYTES };
	struct page_read noted = file_state_read_begin(handle->inode->state, span);
	int err = fill_load(fs->borrower, fill);
	fill_publish(fs->borrower, fill);
	file_state_read_end(handle->inode->state, noted, span);
	counter_add(fs->counters, COUNTER_reads_prefetched, err ? 0 : fill->count);
	return err;
}

/* It is called without the lock, and returns with it. */
static void load_window(struct window *window)
{
	struct window_set *set = window->set;
	const struct fill *fill = &window->load.fill;
	uint64_t began = clock_now();
	int err = creds_assume(set->handle->opener) ?: fill_window(window);
	uint64_t now = clock_now();
	bool pooled = !err && fill->hit[0] && fill->hit[fill->count - 1];
	if (pooled && now - began < PROMPT_DELAY + fill->count * PROMPT_PAGE_TIME)
		set->loaders->prompt_at = now;
	pthread_mutex_lock(&set->lock);
	set->prompt = pooled && now < set->loaders->prompt_at + PROMPT_LASTS;
	set->pages_in_flight -= fill->count;
	if (window->stuck) {
		window->stuck = false;
		set->stuck--;
		set->loaders->stuck_pages -= fill->count;
	}
	window->useless |= err != 0;
	window->state = WINDOW_READY;
	pthread_cond_broadcast(&set->loaded);
}

static void run_loader(struct work *work)
{
	struct window *window = container_of(work, struct window, work);
	if (claim(window)) {
		struct window_set *set = window->set;
		load_window(window);
		pthread_mutex_unlock(&set->lock);
	}
	put(window);
}

/* ---- A set ---- */

void window_set_init(struct window_set *set, struct loaders *loaders, struct handle *handle)
{
	*set = (struct window_set){ loaders, handle, .loaded = PTHREAD_COND_INITIALIZER,
				    .prompt = clock_now() < loaders->prompt_at + PROMPT_LASTS };
	thread_init_lock(&set->lock);
	list_init(&set->windows);
}

void window_set_destroy(struct window_set *set)
{
	pthread_mutex_lock(&set->lock);
	for (;;) {
		for_each_window (window, set)
			window_drop(window);
		if (list_empty(&set->windows))
			break;
		thread_will_sleep();
		pthread_cond_wait(&set->loaded, &set->lock);
	}
	pthread_mutex_unlock(&set->lock);
	pthread_cond_destroy(&set->loaded);
	pthread_mutex_destroy(&set->lock);
}

struct window *window_find(struct window_set *set, uint64_t page)
{
	for_each_window (window, set)
		if (page >= window->load.fill.first && page < window_end(window) &&
		    !window->useless)
			return window;
	return NULL;
}

uint64_t window_gap_end(struct window_set *set, uint64_t page, uint64_t end)
{
	for_each_window (window, set)
		if (window_end(window) > page && !window->useless)
			end = min_u64(end, max_u64(window->load.fill.first, page));
	return end;
}

/* Up to a budget's worth of stuck windows is not held against other files. */
static bool reserve(struct loaders *loaders, unsigned pages, bool needed)
{
	uint64_t most =
		(needed ? 2 : 1) * loaders->budget + min_u64(loaders->stuck_pages, loaders->budget);
	if (atomic_fetch_add(&loaders->pages, pages) + pages <= most)
		return true;
	loaders->pages -= pages;
	return false;
}

struct window *window_add(struct window_set *set, const void *owner, bool stream, uint64_t offset,
			  uint64_t end, bool needed)
{
	struct loaders *loaders = set->loaders;
	uint64_t first = offset / PAGE_BYTES;
	unsigned count = (unsigned)(pages_in(end) - first);
	if (set->stuck || !reserve(loaders, count, needed))
		return NULL;
	struct window *window = calloc(1, sizeof(*window));
	if (!window || !read_buffer_take(loaders->buffers, count * PAGE_BYTES, &window->buffer)) {
		free(window);
		loaders->pages -= count;
		return NULL;
	}
	load_init(&window->load, set->handle, first, count, window->buffer.bytes);
	load_note_reader(&window->load, stream);
	window->set = set;
	window->holders = needed ? 1 : 2;
	window->owner = owner;
	window->queued_at = clock_now();
	window->bytes_unread = end - offset;
	set->pages += count;
	set->pages_in_flight += count;
	list_append(&set->windows, &window->link);
	if (!needed)
		workqueue_add(loaders->threads, &window->work, run_loader);
	return window;
}

void window_enter(struct window *window)
{
	struct window_set *set = window->set;
	window->readers++;
	if (claim(window)) {
		pthread_mutex_unlock(&set->lock);
		load_window(window);
	}
	if (window->state != WINDOW_READY)
		thread_will_sleep();
	while (window->state != WINDOW_READY)
		pthread_cond_wait(&set->loaded, &set->lock);
}

void window_leave(struct window *window, uint64_t bytes_read)
{
	window->readers--;
	window->bytes_unread = less(window->bytes_unread, bytes_read);
	if (window->useless || !window->bytes_unread)
		window_drop(window);
}

void window_drop(struct window *window)
{
	window->useless = true;
	struct window_set *set = window->set;
	if (window->readers)
		return;
	if (claim(window))
		set->pages_in_flight -= window->load.fill.count;
	else if (window->state != WINDOW_READY)
		return;
	set->pages -= window->load.fill.count;
	fill_end(set->handle->inode->fs->borrower, &window->load.fill);
	read_buffer_return(&window->buffer);
	set->loaders->pages -= window->load.fill.count;
	list_remove(&window->link);
	put(window);
}

void window_set_sweep(struct window_set *set, uint64_t now)
{
	for_each_window (window, set) {
		if (window->state == WINDOW_LOADING && !window->stuck &&
		    now > window->queued_at + STUCK_AFTER) {
			window->stuck = true;
			set->stuck++;
			set->loaders->stuck_pages += window->load.fill.count;
		} else if (window->useless) {
			window_drop(window);
		}
	}
}

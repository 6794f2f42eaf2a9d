#include "fs/io/readahead.h"

#include <errno.h>
#include <stdlib.h>

#include "base/worker.h"

#define ABANDONED_AFTER SECOND
#define STUCK_AFTER SECOND
enum { WINDOWS = 12, STREAM_WINDOWS = 9, LOADERS = 8, FRONTS = 64 };

/* A window whose load is stuck is written off with its loader, and a spare takes its place. Spares
 * take no RAM until then. */
enum { SPARES = 20, ALL_WINDOWS = WINDOWS + SPARES, ALL_LOADERS = LOADERS + SPARES };

struct readahead_window {
	struct load load;
	enum { WINDOW_FREE, WINDOW_QUEUED, WINDOW_LOADING, WINDOW_READY } state;
	uint64_t stream;
	uint64_t order; /* in which they were queued */
	uint64_t touched_at;
	unsigned readers, pages_used;
	bool useless, stuck;
};

struct loader {
	struct readahead *readahead;
	bool on_duty; /* it is loading, and has not had to sleep */
};

struct readahead {
	struct borrower *borrower;
	struct counters *counters;
	uint8_t *pages;
	unsigned loader_count;
	struct loader loaders[ALL_LOADERS];
	struct worker workers[ALL_LOADERS];
	struct event queued;
	/* Loaders that do not sleep only take processors from each other, and from the reader. */
	unsigned on_duty_most;
	atomic_uint on_duty;

	pthread_mutex_t lock; /* for what follows; the borrower's nests inside it */
	pthread_cond_t loaded;
	uint64_t order;
	unsigned stuck, window_count; /* the second only grows */
	struct readahead_window windows[ALL_WINDOWS];
	struct front {
		uint64_t run;  /* a digest of a stream, its pass and its handle */
		uint64_t page; /* all below it has been asked for, by the kernel or by a window */
	} fronts[FRONTS];
};

#define for_each_window(window, readahead) \
	for (struct readahead_window * (window) = (readahead)->windows; \
	     (window) < (readahead)->windows + (readahead)->window_count; (window)++)

static void free_window(struct readahead *readahead, struct readahead_window *window)
{
	fill_end(readahead->borrower, &window->load.fill);
	window->state = WINDOW_FREE;
	window->load.handle = NULL;
}

static bool is_at_rest(const struct readahead_window *window)
{
	return window->state == WINDOW_READY && !window->readers;
}

static void begin_loading(struct readahead_window *window)
{
	window->state = WINDOW_LOADING;
	window->touched_at = clock_now();
}

/* Without the lock. Other nodes may want its pages before this one does. */
static int load_window(struct readahead *readahead, struct readahead_window *window)
{
	struct fill *fill = &window->load.fill;
	int err = fill_load(readahead->borrower, fill);
	fill_publish(readahead->borrower, fill);
	counter_add(readahead->counters, COUNTER_reads_prefetched, err ? 0 : fill->count);
	return err;
}

static void end_loading(struct readahead *readahead, struct readahead_window *window, int err)
{
	readahead->stuck -= window->stuck;
	window->stuck = false;
	window->useless = err;
	window->state = WINDOW_READY;
	window->touched_at = clock_now();
	pthread_cond_broadcast(&readahead->loaded);
}

/* It may run under any lock, so takes none. */
static void leave_duty(void *argument)
{
	struct loader *loader = argument;
	if (!loader->on_duty)
		return;
	loader->on_duty = false;
	loader->readahead->on_duty--;
	event_signal(&loader->readahead->queued);
}

static uint64_t load_next(void *self)
{
	struct loader *loader = self;
	struct readahead *readahead = loader->readahead;
	struct readahead_window *next = NULL;
	unsigned queued = 0;
	thread_on_sleep(leave_duty, loader);
	pthread_mutex_lock(&readahead->lock);
	for_each_window (window, readahead) {
		queued += window->state == WINDOW_QUEUED;
		if (window->state == WINDOW_QUEUED && (!next || window->order < next->order))
			next = window;
	}
	if (!next || readahead->on_duty >= readahead->on_duty_most) {
		pthread_mutex_unlock(&readahead->lock);
		return NEVER;
	}
	loader->on_duty = true;
	if (++readahead->on_duty < readahead->on_duty_most && queued > 1)
		event_signal(&readahead->queued);
	begin_loading(next);
	pthread_mutex_unlock(&readahead->lock);

	int err = load_window(readahead, next);
	pthread_mutex_lock(&readahead->lock);
	end_loading(readahead, next, err);
	readahead->on_duty -= loader->on_duty;
	loader->on_duty = false;
	pthread_mutex_unlock(&readahead->lock);
	return 0;
}

static int add_loader(struct readahead *readahead)
{
	struct loader *loader = &readahead->loaders[readahead->loader_count];
	loader->readahead = readahead;
	int err = worker_start(&readahead->workers[readahead->loader_count],
			       (struct worker_loop){ "readahead", load_next, loader,
						     .wakeup = &readahead->queued },
			       NULL);
	readahead->loader_count += !err;
	return err;
}

int readahead_create(struct borrower *borrower, struct counters *counters, struct readahead **out)
{
	struct readahead *readahead = calloc(1, sizeof(*readahead));
	if (!readahead)
		return -ENOMEM;
	readahead->borrower = borrower;
	readahead->counters = counters;
	readahead->window_count = WINDOWS;
	readahead->on_duty_most = (thread_processors() + 1) / 2;
	thread_init_lock(&readahead->lock);
	pthread_cond_init(&readahead->loaded, NULL);

	readahead->pages = aligned_alloc(PAGE_BYTES, PAGE_BYTES * WINDOW_PAGES * ALL_WINDOWS);
	int err = readahead->pages ? 0 : -ENOMEM;
	while (!err && readahead->loader_count < LOADERS)
		err = add_loader(readahead);
	if (err)
		readahead_destroy(readahead);
	else
		*out = readahead;
	return err;
}

void readahead_destroy(struct readahead *readahead)
{
	if (!readahead)
		return;
	workers_stop(readahead->workers, readahead->loader_count);
	for_each_window (window, readahead)
		free_window(readahead, window);
	pthread_cond_destroy(&readahead->loaded);
	pthread_mutex_destroy(&readahead->lock);
	free(readahead->pages);
	free(readahead);
}

static uint64_t end_of(const struct readahead_window *window)
{
	return window->load.fill.first + window->load.fill.count;
}

static struct readahead_window *window_with(struct readahead *readahead,
					    const struct handle *handle, uint64_t page)
{
	for_each_window (window, readahead)
		if (window->load.handle == handle && page >= window->load.fill.first &&
		    page < end_of(window))
			return window;
	return NULL;
}

static bool is_stuck(struct readahead *readahead, const struct handle *handle)
{
	for_each_window (window, readahead)
		if (window->stuck && window->load.handle->inode == handle->inode)
			return true;
	return false;
}

static void write_off(struct readahead *readahead, struct readahead_window *stuck)
{
	stuck->stuck = true;
	unsigned spares = (unsigned)min_u64(++readahead->stuck, SPARES);
	readahead->window_count = (unsigned)max_u64(readahead->window_count, WINDOWS + spares);
	if (readahead->loader_count < LOADERS + spares)
		add_loader(readahead);
	for_each_window (window, readahead)
		if (window->state == WINDOW_QUEUED && window->load.handle == stuck->load.handle)
			free_window(readahead, window);
}

/* A stream may leave windows unused: it ends, or the kernel has those pages already. */
static void free_leftovers(struct readahead *readahead, const struct handle *handle,
			   const struct read_request *request, uint64_t now)
{
	for_each_window (window, readahead) {
		bool passed = window->load.handle == handle && window->stream == request->stream &&
			      end_of(window) + 2 * (uint64_t)request->count <= request->first;
		if (is_at_rest(window) && (passed || now > window->touched_at + ABANDONED_AFTER))
			free_window(readahead, window);
		else if (window->state == WINDOW_LOADING && !window->stuck &&
			 now > window->touched_at + STUCK_AFTER)
			write_off(readahead, window);
	}
}

/* The windows that one stream may have: an equal part of them, but not all. */
static unsigned stream_share(struct readahead *readahead, uint64_t stream)
{
	unsigned streams = 1;
	for_each_window (window, readahead) {
		bool counted = !window->load.handle || window->stuck || window->stream == stream;
		for (struct readahead_window *other = readahead->windows;
		     other < window && !counted; other++)
			counted = other->load.handle && other->stream == window->stream;
		streams += !counted;
	}
	return (unsigned)clamp_u64(WINDOWS / streams, 1, STREAM_WINDOWS);
}

static bool queue_window(struct readahead *readahead, struct handle *handle,
			 const struct read_request *request, uint64_t page)
{
	if (readahead->stuck && is_stuck(readahead, handle))
		return false;
	for_each_window (window, readahead) {
		if (window->state != WINDOW_FREE)
			continue;
		window->state = WINDOW_QUEUED;
		window->stream = request->stream;
		window->order = readahead->order++;
		window->pages_used = 0;
		load_init(&window->load, handle, page,
			  (unsigned)min_u64(pages_in(request->file_size) - page, WINDOW_PAGES),
			  readahead->pages +
				  (window - readahead->windows) * WINDOW_PAGES * PAGE_BYTES);
		handle->read_ahead = true;
		return true;
	}
	return false;
}

/* Requests overtake each other, and a late one must not have served windows loaded again. */
static struct front *front_of(struct readahead *readahead, const struct handle *handle,
			      const struct read_request *request)
{
	uint64_t run = mix64(mix64((uintptr_t)handle ^ request->run) ^ request->stream);
	struct front *front = &readahead->fronts[run % FRONTS];
	if (front->run != run)
		*front = (struct front){ .run = run };
	front->page = max_u64(front->page, request->first + request->count);
	return front;
}

void readahead_extend(struct readahead *readahead, struct handle *handle,
		      const struct read_request *request)
{
	pthread_mutex_lock(&readahead->lock);
	free_leftovers(readahead, handle, request, clock_now());

	/* The kernel has usually sent its next request, and another thread is loading it. */
	uint64_t page = request->first + request->count;
	if (!window_with(readahead, handle, request->first) &&
	    !window_with(readahead, handle, page))
		page += request->count;
	uint64_t end = page + (uint64_t)stream_share(readahead, request->stream) * WINDOW_PAGES;
	struct front *front = front_of(readahead, handle, request);
	page = max_u64(page, front->page);
	while (page < min_u64(end, pages_in(request->file_size))) {
		if (!window_with(readahead, handle, page)) {
			if (!queue_window(readahead, handle, request, page))
				break;
			if (readahead->on_duty < readahead->on_duty_most)
				event_signal(&readahead->queued);
		}
		front->page = page = end_of(window_with(readahead, handle, page));
	}
	pthread_mutex_unlock(&readahead->lock);
}

void readahead_whole(struct readahead *readahead, struct handle *handle,
		     const struct read_request *request)
{
	pthread_mutex_lock(&readahead->lock);
	free_leftovers(readahead, handle, request, clock_now());
	unsigned vacant = 0; /* half are left for streams */
	for_each_window (window, readahead)
		vacant += window->state == WINDOW_FREE;
	if (vacant > WINDOWS / 2 && !window_with(readahead, handle, 0))
		queue_window(readahead, handle, request, 0);
	pthread_mutex_unlock(&readahead->lock);
}

static void leave_window(struct readahead *readahead, struct readahead_window *window)
{
	window->touched_at = clock_now();
	if (--window->readers)
		return;
	if (window->useless || window->pages_used >= window->load.fill.count)
		free_window(readahead, window);
}

struct load *readahead_take(struct readahead *readahead, struct handle *handle, uint64_t page)
{
	pthread_mutex_lock(&readahead->lock);
	struct readahead_window *window = window_with(readahead, handle, page);
	if (window) {
		window->readers++;
		/* The loaders may all be waiting on behalf of other streams. */
		if (window->state == WINDOW_QUEUED) {
			begin_loading(window);
			pthread_mutex_unlock(&readahead->lock);
			int err = load_window(readahead, window);
			pthread_mutex_lock(&readahead->lock);
			end_loading(readahead, window, err);
		}
		if (window->state == WINDOW_LOADING)
			thread_will_sleep();
		while (window->state == WINDOW_LOADING)
			pthread_cond_wait(&readahead->loaded, &readahead->lock);
		if (window->useless || !fill_is_current(readahead->borrower, &window->load.fill)) {
			window->useless = true;
			leave_window(readahead, window);
			window = NULL;
		}
	}
	pthread_mutex_unlock(&readahead->lock);
	return window ? &window->load : NULL;
}

void readahead_return(struct readahead *readahead, struct load *load, unsigned used)
{
	struct readahead_window *window = container_of(load, struct readahead_window, load);
	pthread_mutex_lock(&readahead->lock);
	window->pages_used += used;
	leave_window(readahead, window);
	pthread_mutex_unlock(&readahead->lock);
}

void readahead_release(struct readahead *readahead, struct handle *handle)
{
	pthread_mutex_lock(&readahead->lock);
	for (;;) {
		bool loading = false;
		for_each_window (window, readahead) {
			if (window->load.handle == handle && window->state == WINDOW_LOADING)
				loading = true;
			else if (window->load.handle == handle)
				free_window(readahead, window);
		}
		if (!loading)
			break;
		thread_will_sleep();
		pthread_cond_wait(&readahead->loaded, &readahead->lock);
	}
	pthread_mutex_unlock(&readahead->lock);
}

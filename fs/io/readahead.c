#include "fs/io/readahead.h"

#include <errno.h>
#include <stdlib.h>

#include "base/clock.h"

#define ABANDONED_AFTER SECOND
#define STUCK_AFTER SECOND
enum { WINDOWS = 12, STREAM_WINDOWS = 9, LOADERS = 8, FRONTS = 64 };

/* A window whose load is stuck is written off with its loader, and a spare takes its place. Spares
 * take no RAM until then. */
enum { SPARES = 20, ALL_WINDOWS = WINDOWS + SPARES, ALL_LOADERS = LOADERS + SPARES };

struct readahead_window {
	struct load load;
	enum { WINDOW_FREE, WINDOW_QUEUED, WINDOW_LOADING, WINDOW_READY } state;
	struct source *source;
	uint64_t stream;
	uint64_t order; /* in which they were queued */
	uint64_t touched_at;
	unsigned readers, pages_used;
	bool useless, stuck;
};

struct loader {
	struct readahead *readahead;
	pthread_t thread;
	bool on_duty; /* it is loading, and has not had to sleep */
};

struct readahead {
	struct borrower *borrower;
	struct counters *counters;
	uint8_t *pages;
	unsigned loader_count;
	struct loader loaders[ALL_LOADERS];
	/* Loaders that do not sleep only take processors from each other, and from the reader. */
	unsigned on_duty_most;
	atomic_uint on_duty;

	pthread_mutex_t lock; /* for what follows; the borrower's nests inside it */
	pthread_cond_t queued, loaded;
	bool stopping;
	uint64_t order;
	unsigned scratches_taken; /* a bit for each; the lowest is used, so the rest take no RAM */
	_Alignas(uint64_t) uint8_t scratches[ALL_LOADERS][FILL_SCRATCH_BYTES(WINDOW_PAGES)];
	unsigned stuck, window_count; /* the second only grows */
	struct readahead_window windows[ALL_WINDOWS];
	struct front {
		uint64_t run;  /* a digest of a stream, its pass and its source */
		uint64_t page; /* all below it has been asked for, by the kernel or by a window */
	} fronts[FRONTS];
};

#define for_each_window(window, readahead) \
	for (struct readahead_window * (window) = (readahead)->windows; \
	     (window) < (readahead)->windows + (readahead)->window_count; (window)++)

static void free_window(struct readahead *readahead, struct readahead_window *window)
{
	if (window->state == WINDOW_READY)
		borrower_fill_end(readahead->borrower, &window->load.fill);
	window->state = WINDOW_FREE;
	window->source = NULL;
}

static bool is_at_rest(const struct readahead_window *window)
{
	return window->state == WINDOW_READY && !window->readers;
}

/* Lets go of the lock meanwhile. */
static void load_window(struct readahead *readahead, struct readahead_window *window, void *scratch)
{
	window->state = WINDOW_LOADING;
	window->touched_at = clock_now();
	pthread_mutex_unlock(&readahead->lock);
	int err = load_pages(readahead->borrower, window->source, &window->load, scratch);
	if (!err)
		counter_add(readahead->counters, COUNTER_reads_prefetched, window->load.fill.count);
	pthread_mutex_lock(&readahead->lock);
	readahead->stuck -= window->stuck;
	window->stuck = false;
	window->useless = err;
	window->state = WINDOW_READY;
	window->touched_at = clock_now();
	pthread_cond_broadcast(&readahead->loaded);
}

/* It may run under any lock, so takes none. If its signal is lost, a window just loads later. */
static void leave_duty(void *argument)
{
	struct loader *loader = argument;
	if (!loader->on_duty)
		return;
	loader->on_duty = false;
	loader->readahead->on_duty--;
	pthread_cond_signal(&loader->readahead->queued);
}

static void *work(void *argument)
{
	struct loader *loader = argument;
	struct readahead *readahead = loader->readahead;
	thread_on_sleep(leave_duty, loader);
	pthread_mutex_lock(&readahead->lock);
	while (!readahead->stopping) {
		struct readahead_window *next = NULL;
		for_each_window (window, readahead)
			if (window->state == WINDOW_QUEUED &&
			    (!next || window->order < next->order))
				next = window;
		if (!next || readahead->on_duty >= readahead->on_duty_most) {
			pthread_cond_wait(&readahead->queued, &readahead->lock);
			continue;
		}
		loader->on_duty = true;
		readahead->on_duty++;
		unsigned scratch = (unsigned)__builtin_ctz(~readahead->scratches_taken);
		readahead->scratches_taken ^= 1U << scratch;
		load_window(readahead, next, readahead->scratches[scratch]);
		readahead->scratches_taken ^= 1U << scratch;
		readahead->on_duty -= loader->on_duty;
		loader->on_duty = false;
	}
	pthread_mutex_unlock(&readahead->lock);
	return NULL;
}

static int add_loader(struct readahead *readahead)
{
	struct loader *loader = &readahead->loaders[readahead->loader_count];
	loader->readahead = readahead;
	int err = thread_start(&loader->thread, "readahead", work, loader);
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
	pthread_cond_init(&readahead->queued, NULL);
	pthread_cond_init(&readahead->loaded, NULL);

	readahead->pages = aligned_alloc(PAGE_BYTES, PAGE_BYTES * WINDOW_PAGES * ALL_WINDOWS);
	int err = readahead->pages ? 0 : -ENOMEM;
	for (size_t i = 0; !err && i < ALL_WINDOWS; i++)
		readahead->windows[i].load.fill.pages =
			readahead->pages + i * WINDOW_PAGES * PAGE_BYTES;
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
	pthread_mutex_lock(&readahead->lock);
	readahead->stopping = true;
	pthread_cond_broadcast(&readahead->queued);
	pthread_mutex_unlock(&readahead->lock);
	for (unsigned i = 0; i < readahead->loader_count; i++)
		pthread_join(readahead->loaders[i].thread, NULL);

	for_each_window (window, readahead)
		free_window(readahead, window);
	pthread_cond_destroy(&readahead->queued);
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
					    const struct source *source, uint64_t page)
{
	for_each_window (window, readahead)
		if (window->source == source && page >= window->load.fill.first &&
		    page < end_of(window))
			return window;
	return NULL;
}

static bool is_stuck(struct readahead *readahead, const struct source *source)
{
	for_each_window (window, readahead)
		if (window->stuck && window->source->file == source->file)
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
		if (window->state == WINDOW_QUEUED && window->source == stuck->source)
			free_window(readahead, window);
}

/* A stream may leave windows unused: it ends, or the kernel has those pages already. */
static void free_leftovers(struct readahead *readahead, const struct source *source,
			   const struct demand *demand, uint64_t now)
{
	for_each_window (window, readahead) {
		bool passed = window->source == source && window->stream == demand->stream &&
			      end_of(window) + 2 * (uint64_t)demand->count <= demand->first;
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
		bool counted = !window->source || window->stuck || window->stream == stream;
		for (struct readahead_window *other = readahead->windows;
		     other < window && !counted; other++)
			counted = other->source && other->stream == window->stream;
		streams += !counted;
	}
	return (unsigned)clamp_u64(WINDOWS / streams, 1, STREAM_WINDOWS);
}

static bool queue_window(struct readahead *readahead, struct source *source,
			 const struct demand *demand, uint64_t page)
{
	if (readahead->stuck && is_stuck(readahead, source))
		return false;
	for_each_window (window, readahead) {
		if (window->state != WINDOW_FREE)
			continue;
		window->state = WINDOW_QUEUED;
		window->source = source;
		window->stream = demand->stream;
		window->order = readahead->order++;
		window->pages_used = 0;
		window->load.fill.first = page;
		window->load.fill.count =
			(unsigned)min_u64(pages_in(demand->file_size) - page, WINDOW_PAGES);
		source->read_ahead = true;
		return true;
	}
	return false;
}

/* Requests overtake each other, and a late one must not have served windows loaded again. */
static struct front *front_of(struct readahead *readahead, const struct source *source,
			      const struct demand *demand)
{
	uint64_t run = mix64(mix64((uintptr_t)source ^ demand->run) ^ demand->stream);
	struct front *front = &readahead->fronts[run % FRONTS];
	if (front->run != run)
		*front = (struct front){ .run = run };
	front->page = max_u64(front->page, demand->first + demand->count);
	return front;
}

void readahead_extend(struct readahead *readahead, struct source *source,
		      const struct demand *demand)
{
	pthread_mutex_lock(&readahead->lock);
	free_leftovers(readahead, source, demand, clock_now());

	/* The kernel has usually sent its next request already, and another thread is loading it.
	 */
	uint64_t page = demand->first + demand->count;
	if (!window_with(readahead, source, demand->first) && !window_with(readahead, source, page))
		page += demand->count;
	uint64_t end = page + (uint64_t)stream_share(readahead, demand->stream) * WINDOW_PAGES;
	struct front *front = front_of(readahead, source, demand);
	page = max_u64(page, front->page);
	while (page < min_u64(end, pages_in(demand->file_size))) {
		if (!window_with(readahead, source, page)) {
			if (!queue_window(readahead, source, demand, page))
				break;
			if (readahead->on_duty < readahead->on_duty_most)
				pthread_cond_signal(&readahead->queued);
		}
		front->page = page = end_of(window_with(readahead, source, page));
	}
	pthread_mutex_unlock(&readahead->lock);
}

void readahead_whole(struct readahead *readahead, struct source *source,
		     const struct demand *demand)
{
	pthread_mutex_lock(&readahead->lock);
	free_leftovers(readahead, source, demand, clock_now());
	unsigned vacant = 0; /* half are left for streams */
	for_each_window (window, readahead)
		vacant += window->state == WINDOW_FREE;
	if (vacant > WINDOWS / 2 && !window_with(readahead, source, 0))
		queue_window(readahead, source, demand, 0);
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

const struct load *readahead_take(struct readahead *readahead, struct source *source, uint64_t page,
				  void *scratch)
{
	pthread_mutex_lock(&readahead->lock);
	struct readahead_window *window = window_with(readahead, source, page);
	if (window) {
		window->readers++;
		/* The loaders may all be waiting on behalf of other streams. */
		if (window->state == WINDOW_QUEUED)
			load_window(readahead, window, scratch);
		if (window->state == WINDOW_LOADING)
			thread_will_sleep();
		while (window->state == WINDOW_LOADING)
			pthread_cond_wait(&readahead->loaded, &readahead->lock);
		if (window->useless ||
		    !borrower_fill_current(readahead->borrower, &window->load.fill)) {
			window->useless = true;
			leave_window(readahead, window);
			window = NULL;
		}
	}
	pthread_mutex_unlock(&readahead->lock);
	return window ? &window->load : NULL;
}

void readahead_return(struct readahead *readahead, const struct load *load, unsigned used)
{
	struct readahead_window *window = container_of(load, struct readahead_window, load);
	pthread_mutex_lock(&readahead->lock);
	window->pages_used += used;
	leave_window(readahead, window);
	pthread_mutex_unlock(&readahead->lock);
}

void readahead_release(struct readahead *readahead, struct source *source)
{
	pthread_mutex_lock(&readahead->lock);
	for (;;) {
		bool loading = false;
		for_each_window (window, readahead) {
			if (window->source == source && window->state == WINDOW_LOADING)
				loading = true;
			else if (window->source == source)
				free_window(readahead, window);
		}
		if (!loading)
			break;
		thread_will_sleep();
		pthread_cond_wait(&readahead->loaded, &readahead->lock);
	}
	pthread_mutex_unlock(&readahead->lock);
}

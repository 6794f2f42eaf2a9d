/* fs/io/window.h: a run of an open file's pages that is loaded apart from any one READ, and kept
 * until it has been read. A loader thread loads it, or else the first reader to need it.
 * Ownership: a window is in its handle's set. All sets draw on one budget of memory.
 * Threads: a function that takes a set or a window is called with the set's lock. */
#pragma once

#include "fs/io/load.h"
#include "fs/io/read_buffer.h"

struct loaders {
	struct read_buffers *buffers;
	struct workqueue *threads;
	uint64_t budget; /* pages */
	atomic_uint_least64_t pages, stuck_pages;
	atomic_uint_least64_t prompt_at; /* when a window last came from the pool without delay */
};

struct window_set {
	struct loaders *loaders;
	struct handle *handle;
	pthread_mutex_t lock;
	pthread_cond_t loaded;
	struct list windows; /* oldest first */
	uint64_t pages, pages_in_flight;
	unsigned stuck;
	bool prompt; /* the last one to be loaded came from the pool, which is prompt */
};

struct window {
	struct load load;
	struct window_set *set;
	struct list link;
	struct read_buffer buffer;
	struct work work;
	_Atomic enum window_state { WINDOW_QUEUED, WINDOW_LOADING, WINDOW_READY } state;
	atomic_uint holders; /* the set, and the loaders' queue */

	const void *owner; /* what it was read for */
	uint64_t queued_at;
	uint64_t bytes_unread;
	unsigned readers;
	bool useless; /* it goes with its last reader */
	bool stuck;
};

#define for_each_window(window, set) \
	for (struct window * (window) = container_of((set)->windows.next, struct window, link), \
			     *window##_next; \
	     &(window)->link != &(set)->windows && \
	     (window##_next = container_of((window)->link.next, struct window, link), true); \
	     (window) = window##_next)

int loaders_init(struct loaders *loaders, struct read_buffers *buffers, uint64_t memory,
		 unsigned threads);
void loaders_destroy(struct loaders *loaders); /* after the sets */

/* These two are called without the lock. The second waits for the windows that are being loaded. */
void window_set_init(struct window_set *set, struct loaders *loaders, struct handle *handle);
void window_set_destroy(struct window_set *set);

static inline uint64_t window_end(const struct window *window)
{
	return window->load.fill.first + window->load.fill.count;
}

struct window *window_find(struct window_set *set, uint64_t page); /* or NULL */

/* The first page from `page` on that is in a window, or else `end`. */
uint64_t window_gap_end(struct window_set *set, uint64_t page, uint64_t end);

/* Adds one for the bytes from `offset` up to `end`. One that is `needed` is left for the reader to
 * load, and may overdraw the budget. NULL if there is no room. */
struct window *window_add(struct window_set *set, const void *owner, bool stream, uint64_t offset,
			  uint64_t end, bool needed);

/* Becomes one of its readers, and lets go of the lock until it has been loaded. */
void window_enter(struct window *window);
void window_leave(struct window *window, uint64_t bytes_read);

/* Frees it, unless it is being loaded or read: then it goes later. */
void window_drop(struct window *window);

/* Drops those that were left for later, and takes those that are stuck off the budget. */
void window_set_sweep(struct window_set *set, uint64_t now);

/* tests/sim/mount.h: a shipped borrower, driven as the file system drives it. mount.c has its files
 * and background duties, and operations.c its reads and changes. */
#pragma once

#include "cache/borrower/fill.h"
#include "tests/sim/model.h"
#include "tests/sim/network.h"

enum { FILES_MAX = 5, OPERATIONS_MAX = 5, ACTIONS_MAX = 8 };

struct operation {
	void (*next)(struct operation *operation); /* NULL while it is unused */
	bool running;
	struct mount *mount;
	struct file *file;
	struct page_cache *cache;

	/* A read. */
	struct read_request request;
	struct fill fill;
	bool ahead;
	struct page_content contents[FILL_PAGES_MAX]; /* what it read, or wrote */

	/* A change. */
	enum { CHANGE_WRITE, CHANGE_WRITEBACK, CHANGE_TRUNCATE, CHANGE_PUNCH } change;
	struct range_guard guard;
	struct written written;
	bool failed;
};

enum { THREAD_TEND = BORROWER_SENDERS_LEAST, THREAD_CAPTURE, THREADS };

struct mount {
	struct borrower *borrower;
	struct borrower_options options;
	struct counters counters;
	uint64_t disk_latency;
	unsigned change_odds, sequential_odds, uncached_odds, read_pages_max;

	struct file files[FILES_MAX];
	unsigned file_count;
	uint64_t last_node;
	struct page_cache caches[JOBS];
	struct operation operations[OPERATIONS_MAX];

	struct thread {
		uint64_t due;
		bool running;
	} threads[THREADS];
	struct action actions[ACTIONS_MAX];
	unsigned actions_left;
};

/* `large` files are long enough to be streams. */
struct mount *mount_create(struct network *network, unsigned index, unsigned peers, bool large);
void mount_destroy(struct mount *mount);

/* Each takes one step, of its own kind, chosen at random. */
void mount_step_thread(struct mount *mount);
void mount_step_kernel(struct mount *mount);
void mount_step_operation(struct mount *mount);

/* Runs the background duties until all of them sleep. Returns when the first is due. */
uint64_t mount_run_threads(struct mount *mount);

/* Makes sure that the kernel knows the file. False if that has to wait. */
bool mount_open(struct mount *mount, struct file *file);
void mount_forget(struct mount *mount, struct file *file, bool keep_pages);

void mount_finish_operations(struct mount *mount);

/* A whole read, with nothing in between, unless the kernel has the first page. */
void mount_read(struct mount *mount, struct file *file, uint64_t first, unsigned count);

/* tools/files/file_walk.h: what warm, evict and where share: they list files, then work on ranges
 * of them in parallel.
 * Threads: the main one never touches a mount, so that it can show progress, and can end at a
 * signal or a deadline even if the mount does not answer. */
#pragma once

#include <pthread.h>

#include "tools/cli/operands.h"
#include "tools/files/targets.h"

/* clang-format off */
#define JOBS_OPTION { "jobs", "N", "ask for N parts at once; 16 by default" }
#define FOLLOW_OPTION { "follow", NULL, "follow symbolic links within directories" }
#define NULL_OPTION { "null", NULL, "names on standard input end with NUL, not newline" }
#define QUIET_OPTION { "quiet", NULL, "print only what goes wrong" }
/* clang-format on */

/* Pages of an open file. */
struct page_range {
	const struct target *target;
	int fd;
	uint64_t first, end;
};

struct file_walk;

/* Returns 0, or an error that is reported and ends the work on that file. Any thread. */
typedef int range_work(struct file_walk *walk, const struct page_range *part);

struct file_walk {
	/* The command's to set, in a walk that starts as zeros. */
	const char *doing;			/* "warming" */
	int (*work)(struct file_walk *walk);	/* once the files are listed; may write `why` */
	void (*report)(struct file_walk *walk); /* on the main thread, however the walk ended */
	uint64_t deadline;			/* by --timeout; or NEVER */
	/* Optional: whether to skip target `index` from that page on. Called in their order. */
	bool (*skips)(struct file_walk *walk, size_t index, uint64_t page);
	bool group_by_operand;
	atomic_uint_least64_t pages_skipped; /* at the end of the list, which will take no time */

	const struct invocation *invocation;
	unsigned jobs;
	bool quiet;
	struct operands operands;
	struct targets targets;
	uint64_t began;
	struct error why;

	/* For `report`. Unless `ended`, other threads may still be at work. */
	bool ended, timed_out;
	int signal;
	atomic_bool listed;

	/* file_walk.c's own. */
	int status;
	range_work *step;
	uint64_t step_pages;
	pthread_mutex_t lock;
	size_t next_target;
	uint64_t next_page;
	atomic_uint_least64_t pass_began, pages_done;
};

/* Reads the options above. The walk is freed whether or not this succeeds. */
int file_walk_init(struct file_walk *walk, const struct invocation *invocation, struct error *why);
void file_walk_free(struct file_walk *walk);

/* Reads standard input now, where file_walk_run would do it later. */
int file_walk_read_operands(struct file_walk *walk, struct error *why);

/* Lists, works and reports. After a signal, or if a thread is stuck, it ends the process. */
int file_walk_run(struct file_walk *walk, struct error *why);

/* For `work`: calls `step` on each range of each file, in parallel. */
void file_walk_pass(struct file_walk *walk, range_work *step, uint64_t range_pages);

/* The members that the three reports have in common. */
struct json_t *file_walk_json(const struct file_walk *walk);

/* tools/files/file_walk.h: what warm, evict and where share: they list files, then work on
 * stretches of them in parallel. The main thread never touches a mount, so that it can show
 * progress, and can end at a signal or a deadline even if the mount does not answer. */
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
struct stretch {
	const struct target *target;
	int fd;
	uint64_t first, end;
};

struct errand;

/* Returns 0, or an error that is reported and ends the work on that file. Any thread. */
typedef int stretch_work(struct errand *errand, const struct stretch *stretch);

struct errand {
	/* The command's to set, in an errand that starts as zeros. */
	const char *doing;		       /* "warming" */
	int (*work)(struct errand *errand);    /* once the files are listed; may write `why` */
	void (*report)(struct errand *errand); /* on the main thread, however the errand ended */
	uint64_t deadline;		       /* by --timeout; or NEVER */
	/* Optional: whether to pass over target `index` from that page on. Called in their order.
	 */
	bool (*skips)(struct errand *errand, size_t index, uint64_t page);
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
	stretch_work *step;
	uint64_t step_pages;
	pthread_mutex_t lock;
	size_t next_target;
	uint64_t next_page;
	atomic_uint_least64_t pass_began, pages_done;
};

/* Reads the options above. The errand is freed whether or not this succeeds. */
int errand_init(struct errand *errand, const struct invocation *invocation, struct error *why);
void errand_free(struct errand *errand);

/* Reads standard input now, where errand_run would do it later. */
int errand_read_operands(struct errand *errand, struct error *why);

/* Lists, works and reports. After a signal, or if a thread is stuck, it ends the process. */
int errand_run(struct errand *errand, struct error *why);

/* For `work`: calls `step` on each stretch of each file, in parallel. */
void errand_pass(struct errand *errand, stretch_work *step, uint64_t stretch_pages);

/* The members that the three reports have in common. */
struct json_t *errand_json(const struct errand *errand);

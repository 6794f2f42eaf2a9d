/* tools/files/targets.h: finds the regular files of lendfs mounts at and below some paths, as this
 * user. What cannot be read is given to progress_failure.
 * Threads: one adds. Others may read the atomic fields meanwhile, and open targets afterwards. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <sys/stat.h>

#include "base/table.h"
#include "tools/cli/mounts.h"

struct target {
	struct table_item item;
	ino_t inode;
	atomic_uint_least64_t bytes;
	uint32_t group;
	uint16_t mount;
	atomic_bool failed;
	char path[];
};

/* Starts as zeros, and is freed whether or not targets_init succeeded. */
struct targets {
	bool follow; /* symbolic links within trees */
	atomic_bool stop;
	struct mounts mounts;

	struct target **all;
	size_t room;
	struct table seen; /* files and directories */
	atomic_uint_least64_t count, bytes, pages;
	atomic_uint_least64_t links, foreign; /* passed over */
};

int targets_init(struct targets *targets, struct error *why);
void targets_free(struct targets *targets);

/* Whether `path` is a file or a directory of a lendfs mount. */
bool targets_accept(const struct targets *targets, const char *path, struct stat *found);

/* A file that has several names is added once to each group. Fails only if there is no room. */
int targets_add(struct targets *targets, const char *path, uint32_t group, struct error *why);

/* A descriptor for reading, or -errno: -ESTALE if the name now leads to something else. `bytes`,
 * which may be NULL, is given its size: only an open is sure to see a change made elsewhere. */
int target_open(const struct targets *targets, const struct target *target, uint64_t *bytes);
void target_resize(struct targets *targets, struct target *target, uint64_t bytes);

/* An ioctl that waits its turn at a busy daemon: 0, -ECANCELED after `stop`, or its failure. */
int targets_ioctl(const struct targets *targets, int fd, unsigned long command, void *argument);

/* Reports a failure to open a target or to ask its mount, once for each. */
void target_failed(struct target *target, int err);

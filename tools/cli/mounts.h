/* tools/cli/mounts.h: the lendfs mounts in the mount table. It sends none of them a request. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

enum { MOUNTS_MAX = 256 };

struct lendfs_mount {
	dev_t device;
	char *point;
};

/* Starts as zeros. A mount that is bound at several places is there once, under the first. */
struct mounts {
	struct lendfs_mount all[MOUNTS_MAX];
	unsigned count;
};

int mounts_read(struct mounts *mounts, struct error *why);
void mounts_free(struct mounts *mounts);

/* The position of the mount that has this device; -1 if it is no lendfs mount. */
int mounts_find(const struct mounts *mounts, dev_t device);

/* fs/fs.h: shows a backing directory through FUSE, with a borrower beneath its reads.
 * Life: mount, start, destroy, all on one thread. Mounting leaves no thread running. */
#pragma once

#include "base/counters.h"
#include "base/error.h"
#include "cache/borrower/borrower.h"
#include "common/config/class_set.h"

struct fs_options {
	const char *source, *mountpoint; /* absolute and resolved; they may be the same */
	const char *mount_options;	 /* valid ones, with commas: ro,allow_other; or empty */
	bool check_outside;		 /* outside_changes = check */
	bool basic_kernel;		 /* kernel_features = basic */
	const char *volume;		 /* its name; NULL or empty for a private mount */
	struct counters *counters;
};

struct fs;

/* Opens the source and mounts. Programs that touch the mount wait until fs_start. */
int fs_mount(const struct fs_options *options, struct fs **out, struct error *why);

/* The mount's device number, which names it under /sys/fs/fuse/connections. */
dev_t fs_device(const struct fs *fs);

/* Serves requests. Returns once the mount works. */
int fs_start(struct fs *fs, struct borrower *borrower, struct error *why);

/* The files that are read most, by their paths below the mount. */
struct hot_files *fs_hot_files(const struct fs *fs);

/* A descriptor that polls readable once someone has unmounted, or the connection has broken. */
int fs_ended_fd(const struct fs *fs);

/* Unmounts if need be, even with files open, ends the threads and frees. Accepts NULL.
 * If the store is stuck, it fails all that programs are waiting for and gives up: with -EIO if what
 * a mapping has stored may be lost, else with -EBUSY. Then exit, and free nothing. */
int fs_destroy(struct fs *fs);

/* Gives the borrower the rules, and takes over the paths, which leaves the set with none. Every
 * file that the kernel knows is then put in its new class. It may come before fs_start. */
void fs_set_classes(struct fs *fs, struct borrower *borrower, struct class_set *set);

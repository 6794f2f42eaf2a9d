#include "tools/files/targets.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"
#include "tools/cli/progress.h"

#define BUSY_PAUSE (5 * MILLISECOND)
enum { NAMES_MAX = 50 * 1000 * 1000 };

int targets_init(struct targets *targets, struct error *why)
{
	if (table_init(&targets->seen))
		return error_set(why, -ENOMEM, "out of memory.");
	return mounts_read(&targets->mounts, why);
}

static void free_target(struct table_item *item)
{
	free(container_of(item, struct target, item));
}

void targets_free(struct targets *targets)
{
	table_empty(&targets->seen, free_target);
	table_destroy(&targets->seen);
	free(targets->all);
	mounts_free(&targets->mounts);
}

static const char *cause_of(int err)
{
	switch (err) {
	case -ENOTCONN:
		return "its mount has lost its daemon; lendfsctl doctor says what to do";
	case -ENOTTY:
		return "its mount runs another release of lendfs; mount it again with this one";
	case -ESTALE:
		return "it was replaced meanwhile";
	case -ETXTBSY:
		return "it keeps changing";
	case -EHOSTUNREACH:
		return "a lender that may have some of it did not answer";
	default:
		return strerror(-err);
	}
}

bool targets_accept(const struct targets *targets, const char *path, struct stat *found)
{
	const char *fault = NULL;
	if (stat(path, found))
		fault = cause_of(-errno);
	else if (mounts_find(&targets->mounts, found->st_dev) < 0)
		fault = "not in a lendfs mount";
	else if (!S_ISREG(found->st_mode) && !S_ISDIR(found->st_mode))
		fault = "neither a regular file nor a directory";
	if (fault)
		progress_failure(path, fault);
	return !fault;
}

static int append(struct targets *targets, struct target *target)
{
	if (targets->count == targets->room) {
		size_t room = targets->room ? 2 * targets->room : 1024;
		struct target **all = reallocarray(targets->all, room, sizeof(struct target *));
		if (!all)
			return -ENOMEM;
		targets->all = all;
		targets->room = room;
	}
	targets->all[targets->count++] = target;
	targets->bytes += target->bytes;
	targets->pages += pages_in(target->bytes);
	return 0;
}

/* -EEXIST if it has been seen, which also ends a loop of symbolic links. */
static int note(struct targets *targets, const char *path, const struct stat *found, uint32_t group)
{
	int mount = mounts_find(&targets->mounts, found->st_dev);
	if (mount < 0) {
		targets->foreign++;
		return -EXDEV;
	}
	uint64_t key = found->st_ino ^ mix64(group);
	for (struct table_item *at = table_find(&targets->seen, key); at;
	     at = table_find_next(at)) {
		const struct target *seen = container_of(at, struct target, item);
		if (seen->inode == found->st_ino && seen->mount == mount && seen->group == group)
			return -EEXIST;
	}
	if (targets->seen.count == NAMES_MAX)
		return -E2BIG;

	size_t path_bytes = strlen(path) + 1;
	struct target *target = calloc(1, sizeof(*target) + path_bytes);
	if (!target)
		return -ENOMEM;
	target->inode = found->st_ino;
	target->bytes = (uint64_t)found->st_size;
	target->group = group;
	target->mount = (uint16_t)mount;
	memcpy(target->path, path, path_bytes);
	table_insert(&targets->seen, &target->item, key);
	return S_ISREG(found->st_mode) ? append(targets, target) : 0;
}

static bool is_passed_over(int err)
{
	return err == -EEXIST || err == -EXDEV;
}

static int visit(struct targets *targets, FTS *tree, FTSENT *entry, uint32_t group)
{
	switch (entry->fts_info) {
	case FTS_D:
	case FTS_F: {
		int err = note(targets, entry->fts_path, entry->fts_statp, group);
		if (!is_passed_over(err))
			return err;
		fts_set(tree, entry, FTS_SKIP);
		return 0;
	}
	case FTS_SL:
		targets->links++;
		return 0;
	case FTS_SLNONE:
		progress_failure(entry->fts_path, "a symbolic link that leads nowhere");
		return 0;
	case FTS_DNR:
	case FTS_ERR:
	case FTS_NS:
		if (entry->fts_errno != ENOENT) /* else it went after it was listed */
			progress_failure(entry->fts_path, cause_of(-entry->fts_errno));
		return 0;
	default:
		return 0;
	}
}

static int add_tree(struct targets *targets, const char *path, uint32_t group)
{
	int links = targets->follow ? FTS_LOGICAL : FTS_PHYSICAL | FTS_COMFOLLOW;
	FTS *tree = fts_open((char *const[]){ (char *)path, NULL }, links | FTS_NOCHDIR, NULL);
	if (!tree)
		return -errno;
	int err = 0;
	while (!err && !targets->stop) {
		errno = 0;
		FTSENT *entry = fts_read(tree);
		if (!entry && errno)
			progress_failure(path, cause_of(-errno));
		if (!entry)
			break;
		err = visit(targets, tree, entry, group);
	}
	fts_close(tree);
	return err;
}

int targets_add(struct targets *targets, const char *path, uint32_t group, struct error *why)
{
	struct stat found;
	if (!targets_accept(targets, path, &found))
		return 0;
	int err = S_ISDIR(found.st_mode) ? add_tree(targets, path, group)
					 : note(targets, path, &found, group);
	if (!err || is_passed_over(err))
		return 0;
	return error_set(why, err, "%s while listing %.500s.\nTake fewer files at a time.",
			 err == -E2BIG ? "more than 50 million files" : "out of memory", path);
}

/* The name may have been given to anything since the walk. A file of the same mount will do. */
int target_open(const struct targets *targets, const struct target *target, uint64_t *bytes)
{
	int fd = open(target->path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	struct stat found;
	if (fstat(fd, &found) || !S_ISREG(found.st_mode) ||
	    found.st_dev != targets->mounts.all[target->mount].device) {
		close(fd);
		return -ESTALE;
	}
	if (bytes)
		*bytes = (uint64_t)found.st_size;
	return fd;
}

int targets_ioctl(const struct targets *targets, int fd, unsigned long command, void *argument)
{
	while (!targets->stop) {
		if (!ioctl(fd, command, argument))
			return 0;
		if (errno != EBUSY)
			return -errno;
		/* To wait inside the ioctl would hold one of the daemon's threads. */
		clock_sleep(BUSY_PAUSE);
	}
	return -ECANCELED;
}

void target_resize(struct targets *targets, struct target *target, uint64_t bytes)
{
	uint64_t before = atomic_exchange(&target->bytes, bytes);
	targets->bytes += bytes - before;
	targets->pages += pages_in(bytes) - pages_in(before);
}

void target_failed(struct target *target, int err)
{
	if (!atomic_exchange(&target->failed, true))
		progress_failure(target->path, cause_of(err));
}

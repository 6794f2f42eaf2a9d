#include "common/system/mountpoint.h"

#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/path.h"

#ifndef STATX_MNT_ID_UNIQUE
#define STATX_MNT_ID_UNIQUE 0x4000U
#endif

bool mountpoint_is_lendfs(const char *type)
{
	return !fnmatch("fuse?(blk).lendfs?( *)", type, FNM_EXTMATCH);
}

int mountpoint_hold(const char *path)
{
	int held = open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
	return held < 0 ? -errno : held;
}

int mountpoint_identify(int held, struct mount_identity *out)
{
	struct statx status;
	if (statx(held, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MNT_ID_UNIQUE, &status))
		return -errno;
	*out = (struct mount_identity){ makedev(status.stx_dev_major, status.stx_dev_minor),
					status.stx_mnt_id };
	return 0;
}

int mountpoint_identify_path(const char *path, struct mount_identity *out)
{
	int held = mountpoint_hold(path);
	if (held < 0)
		return held;
	int err = mountpoint_identify(held, out);
	close(held);
	return err;
}

bool mountpoint_is_dead(int held)
{
	struct statfs status; /* unlike stat, it is never answered from a cache */
	return fstatfs(held, &status) && (errno == ENOTCONN || errno == ECONNABORTED);
}

static int detach_as_user(const char *path)
{
	char *const words[] = { "fusermount3", "-u", "-z", "-q", "--", (char *)path, NULL };
	pid_t child;
	int status, err = posix_spawnp(&child, words[0], NULL, NULL, words, environ);
	if (err)
		return -err;
	if (waitpid(child, &status, 0) < 0)
		return -errno;
	return status ? -EPERM : 0;
}

int mountpoint_detach(int held, const char *path, bool force)
{
	const struct fd_path link = path_of_fd(held);
	if (!umount2(link.text, MNT_DETACH | (force ? MNT_FORCE : 0)))
		return 0;
	/* Root in a user namespace may unmount, but not by force. */
	if (errno == EPERM && force && !umount2(link.text, MNT_DETACH))
		return 0;
	return errno == EPERM ? detach_as_user(path) : -errno;
}

#include "node/system/mount_check.h"

#include <errno.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/util.h"
#include "common/system/mountpoint.h"
#include "common/system/process.h"

static bool is_lendfs(const char *path)
{
	FILE *table = setmntent("/proc/self/mounts", "re");
	if (!table)
		return false;
	char line[4 * PATH_MAX];
	struct mntent entry;
	bool found = false;
	while (getmntent_r(table, &entry, line, sizeof(line)))
		if (!strcmp(entry.mnt_dir, path))
			found = mountpoint_is_lendfs(entry.mnt_type);
	endmntent(table);
	return found;
}

static int64_t is_dead(const void *held)
{
	return mountpoint_is_dead(*(const int *)held);
}

static int clear_if_dead(const char *path, struct error *why)
{
	int held = mountpoint_hold(path), err = 0;
	if (held < 0)
		return 0;
	int64_t dead = process_ask(is_dead, &held, held);
	if (dead == -ETIMEDOUT)
		err = error_set(why, -EBUSY,
				"lendfs is already mounted on %s, and does not answer.\n"
				"Resume its daemon, or cut it off as root: umount -f -l %s",
				path, path);
	else if (dead > 0 && !mountpoint_detach(held, path, false))
		log_info("removed the mount that a dead lendfs had left on %s", path);
	close(held);
	return err;
}

int mount_check(const char *path, struct error *why)
{
	/* The daemon reads these while it serves, and must never wait for itself. */
	static const char *const needed[] = { "/", "/dev", "/etc", "/proc", "/sys" };
	for (size_t i = 0; i < COUNT_OF(needed); i++)
		if (!strcmp(path, needed[i]))
			return error_set(why, -EINVAL,
					 "cannot mount over %s, which lendfs itself depends on.\n"
					 "Name the directory that holds the data.",
					 path);
	if (!is_lendfs(path))
		return 0;
	/* Its watchdog may be removing it at this moment, so it is the outcome that counts. */
	int err = clear_if_dead(path, why);
	if (err || !is_lendfs(path))
		return err;
	return error_set(why, -EBUSY,
			 "lendfs is already mounted on %s.\nUnmount it first: fusermount3 -u %s",
			 path, path);
}

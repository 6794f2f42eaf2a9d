#include "node/system/mount_check.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/util.h"
#include "common/system/mountpoint.h"
#include "common/system/process.h"

enum { ANSWER_WAIT_MS = 3000 };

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

enum answer { ANSWER_ALIVE, ANSWER_DEAD, ANSWER_NONE };

/* Only death ends a wait for a daemon that is stopped or stuck, so a child does the asking. */
static enum answer ask_mount(int held)
{
	int line[2];
	if (pipe2(line, O_CLOEXEC))
		return ANSWER_ALIVE;
	char answer = ANSWER_ALIVE;
	pid_t child = fork();
	if (!child) {
		process_silence();
		process_close_all_but((const int[]){ held, line[1] }, 2);
		answer = mountpoint_is_dead(held) ? ANSWER_DEAD : ANSWER_ALIVE;
		_exit(write(line[1], &answer, 1) != 1);
	}
	close(line[1]);
	struct pollfd reply = { .fd = line[0], .events = POLLIN };
	if (poll(&reply, 1, ANSWER_WAIT_MS) <= 0 || read(line[0], &answer, 1) < 0)
		answer = ANSWER_NONE;
	close(line[0]);
	if (child > 0) {
		kill(child, SIGKILL);
		waitpid(child, NULL, answer == ANSWER_NONE ? WNOHANG : 0);
	}
	return (enum answer)answer;
}

static int clear_if_dead(const char *path, struct error *why)
{
	int held = mountpoint_hold(path), err = 0;
	if (held < 0)
		return 0;
	enum answer answer = ask_mount(held);
	if (answer == ANSWER_NONE)
		err = error_set(why, -EBUSY,
				"lendfs is already mounted on %s, and does not answer.\n"
				"Resume its daemon, or cut it off as root: umount -f -l %s",
				path, path);
	else if (answer == ANSWER_DEAD && !mountpoint_detach(held, path, false))
		log_info("removed the mount that a dead lendfs had left on %s", path);
	close(held);
	return err;
}

int mountpoint_prepare(const char *path, struct error *why)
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

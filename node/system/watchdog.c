/* A killed daemon may not finish dying: a thread inside a notification waits, unkillably, for a
 * page that an unanswered READ has locked, and keeps every descriptor open. So the watchdog cannot
 * wait for a pipe to close. It waits for a robust mutex that the daemon's main thread holds, which
 * the kernel hands over as that thread exits, before even the lent memory is torn down. */
#include "node/system/watchdog.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/poller.h"
#include "common/system/mountpoint.h"
#include "common/system/process.h"
#include "node/system/daemonize.h"

#ifndef FSOPEN_CLOEXEC
#include <linux/mount.h>
#endif

/* Without "lendfs" in it, so that a kill by that name spares the watchdog. */
#define TITLE "lend-watchdog"

enum { EXIT_WAIT_MS = 1000 };

/* Lives in memory that both processes share. */
struct watchdog {
	pthread_mutex_t daemon_alive;
	pid_t pid;
};

struct guarded_mount {
	const char *mountpoint;
	struct mount_identity mount;
	int abort_fd;  /* -1 if the connection's abort file is out of reach */
	int daemon_fd; /* a pidfd; -1 before Linux 5.3 */
};

/* An instance of the FUSE control file system that is attached nowhere. Only root can have one. */
static int open_private_connections(void)
{
	int context = (int)syscall(SYS_fsopen, "fusectl", FSOPEN_CLOEXEC), root = -1;
	if (context < 0)
		return -1;
	if (!syscall(SYS_fsconfig, context, FSCONFIG_CMD_CREATE, NULL, NULL, 0))
		root = (int)syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC, 0);
	close(context);
	return root;
}

/* Opened ahead of need: the number may pass to a later mount, but an open file never does. */
static int open_abort_file(dev_t device)
{
	int connections = open_private_connections();
	if (connections < 0)
		connections = open("/sys/fs/fuse/connections", O_PATH | O_CLOEXEC);
	if (connections < 0)
		return -1;
	char name[32];
	snprintf(name, sizeof(name), "%u/abort", major(device) << 20 | minor(device));
	int fd = openat(connections, name, O_WRONLY | O_CLOEXEC);
	close(connections);
	return fd;
}

static bool is_guarded(const struct guarded_mount *guarded, int held)
{
	struct mount_identity top = { 0 };
	return !mountpoint_identify(held, &top) && top.device == guarded->mount.device &&
	       top.id == guarded->mount.id;
}

static void uncover(const struct guarded_mount *guarded)
{
	bool aborted = guarded->abort_fd >= 0 && write(guarded->abort_fd, "1", 1) == 1;

	/* Whoever sees the directory return may mount at once, and will want the daemon's port. */
	struct pollfd daemon = { .fd = guarded->daemon_fd, .events = POLLIN };
	bool exited = poll(&daemon, 1, EXIT_WAIT_MS) > 0;

	/* Where identities are reused, a newer mount is told apart by being alive. A daemon that
	 * has been neither cut off nor able to exit cannot be asked, but still has its device. */
	int held = mountpoint_hold(guarded->mountpoint);
	if (held < 0)
		return;
	bool ours =
		is_guarded(guarded, held) && ((!aborted && !exited) || mountpoint_is_dead(held));
	int err = ours ? mountpoint_detach(held, guarded->mountpoint, !aborted && !exited) : 0;
	close(held);
	if (!ours)
		return;
	log_to_syslog();
	if (err && err != -EINVAL)
		log_error("the daemon died, and %s cannot be unmounted: %s", guarded->mountpoint,
			  strerror(-err));
	else
		log_warning("the daemon died; %s is a plain directory again", guarded->mountpoint);
}

static void shun_oom_killer(void)
{
	FILE *score = fopen("/proc/self/oom_score_adj", "we");
	if (!score)
		return;
	fputs("-1000", score);
	fclose(score);
}

static _Noreturn void guard(struct watchdog *watchdog, const struct guarded_mount *guarded,
			    int ready_fd)
{
	sigset_t all;
	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, NULL);
	setsid();
	daemonize_retitle(TITLE);
	shun_oom_killer();
	process_silence();
	process_close_all_but((const int[]){ guarded->abort_fd, guarded->daemon_fd, ready_fd }, 3);
	close(ready_fd);
	if (pthread_mutex_lock(&watchdog->daemon_alive) == EOWNERDEAD)
		uncover(guarded);
	_exit(0);
}

/* Returns once the child is out of reach of the daemon's killers, and has let go of /dev/fuse. */
static int spawn(struct watchdog *watchdog, const struct guarded_mount *guarded)
{
	int ready[2];
	if (pipe2(ready, O_CLOEXEC))
		return -errno;
	pid_t pid = fork();
	if (!pid)
		guard(watchdog, guarded, ready[1]);
	int err = pid < 0 ? -errno : 0;
	watchdog->pid = pid;
	close(ready[1]);
	struct pollfd closed = { .fd = ready[0] };
	while (poll(&closed, 1, -1) < 0 && errno == EINTR) {
	}
	close(ready[0]);
	return err;
}

static struct watchdog *create_locked(void)
{
	struct watchdog *watchdog = mmap(NULL, sizeof(*watchdog), PROT_READ | PROT_WRITE,
					 MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	if (watchdog == MAP_FAILED)
		return NULL;
	pthread_mutexattr_t attributes;
	pthread_mutexattr_init(&attributes);
	pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
	pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
	pthread_mutex_init(&watchdog->daemon_alive, &attributes);
	pthread_mutexattr_destroy(&attributes);
	pthread_mutex_lock(&watchdog->daemon_alive);
	return watchdog;
}

int watchdog_start(const char *mountpoint, dev_t device, struct watchdog **out, struct error *why)
{
	struct guarded_mount guarded = {
		.mountpoint = mountpoint,
		.mount.device = device,
		.abort_fd = open_abort_file(device),
		.daemon_fd = (int)syscall(SYS_pidfd_open, getpid(), 0),
	};
	int err = mountpoint_identify_path(mountpoint, &guarded.mount);
	struct watchdog *watchdog = err ? NULL : create_locked();
	if (!err)
		err = watchdog ? spawn(watchdog, &guarded) : -ENOMEM;
	close_if_open(guarded.abort_fd);
	close_if_open(guarded.daemon_fd);
	if (err) {
		watchdog_stop(watchdog);
		return error_set(why, err,
				 "cannot start the watchdog of %s: %s.\n"
				 "Check the limits on processes, descriptors and memory.",
				 mountpoint, strerror(-err));
	}
	*out = watchdog;
	return 0;
}

void watchdog_stop(struct watchdog *watchdog)
{
	if (!watchdog)
		return;
	if (watchdog->pid > 0) {
		kill(watchdog->pid, SIGKILL);
		waitpid(watchdog->pid, NULL, 0);
	}
	pthread_mutex_unlock(&watchdog->daemon_alive);
	munmap(watchdog, sizeof(*watchdog));
}

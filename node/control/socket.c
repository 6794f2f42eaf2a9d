#include "node/control/socket.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/path.h"
#include "base/poller.h"
#include "common/control/control.h"

/* Removes a socket that nobody listens on. Anything else is left, and named by the result. */
static int remove_if_stale(const char *path)
{
	struct stat status;
	if (lstat(path, &status))
		return errno == ENOENT ? 0 : -errno;
	if (!S_ISSOCK(status.st_mode))
		return -ENOTSOCK;
	int fd = control_connect(path);
	close_if_open(fd);
	if (fd != -ECONNREFUSED)
		return fd >= 0 || fd == -EAGAIN || fd == -EPROTOTYPE ? -EADDRINUSE : fd;
	return unlink(path) && errno != ENOENT ? -errno : 0;
}

static int cannot_open(const char *path, int err, struct error *why)
{
	if (err == -EADDRINUSE)
		return error_set(why, err,
				 "the control socket %s is in use by a running program.\n"
				 "Stop that, or give this daemon another with -o control=PATH.",
				 path);
	if (err == -ENOTSOCK)
		return error_set(why, err,
				 "the control path %s exists and is not a socket.\n"
				 "Remove it, or set control to another path.",
				 path);
	return error_set(
		why, err,
		"cannot make the control socket %s: %s.\n"
		"Set control to a path in a directory that exists and that you can write to.",
		path, strerror(-err));
}

static int check_uncovered(const char *path, const char *mountpoint, struct error *why)
{
	char resolved[PATH_MAX];
	path_resolve(path, resolved);
	if (!mountpoint || !path_within(resolved, mountpoint))
		return 0;
	return error_set(why, -EINVAL,
			 "the control socket's place, %s, would be hidden by the mount on %s.\n"
			 "Set control to a path outside the mount.",
			 path, mountpoint);
}

int control_socket_open(struct control_socket *control, const char *path, const char *mountpoint,
			struct error *why)
{
	int err = check_uncovered(path, mountpoint, why);
	if (err)
		return err;
	err = remove_if_stale(path);
	int fd = err ? err : control_bind(path);
	if (fd < 0)
		return cannot_open(path, fd, why);
	struct stat status = { 0 };
	lstat(path, &status);
	*control = (struct control_socket){ .fd = fd,
					    .device = status.st_dev,
					    .inode = status.st_ino };
	snprintf(control->path, sizeof(control->path), "%s", path);
	return 0;
}

/* Killed daemons leave their sockets behind. */
static void sweep(const char *directory)
{
	json_t *sockets = control_sockets(directory);
	for (size_t i = 0; i < json_array_size(sockets); i++)
		remove_if_stale(json_string_value(json_array_get(sockets, i)));
	json_decref(sockets);
}

static int open_in(struct control_socket *control, const char *directory, const char *mountpoint,
		   struct error *why)
{
	char path[PATH_MAX];
	if (snprintf(path, sizeof(path), "%s/%d" CONTROL_SUFFIX, directory, getpid()) >= PATH_MAX)
		return cannot_open(directory, -ENAMETOOLONG, why);
	int err = check_uncovered(path, mountpoint, why);
	if (err)
		return err;
	if (mkdir(directory, S_IRWXU) && errno != EEXIST)
		return cannot_open(path, -errno, why);
	int lock = control_open_directory(directory);
	if (lock < 0)
		return error_set(why, lock,
				 "the runtime directory %s is not this user's alone.\n"
				 "Remove it, or set control to another path.",
				 directory);
	/* Between bind and listen a new socket looks stale, so only the lock's holder sweeps. */
	if (!flock(lock, LOCK_EX | LOCK_NB))
		sweep(directory);
	flock(lock, LOCK_SH);
	err = control_socket_open(control, path, mountpoint, why);
	close(lock);
	return err;
}

int control_socket_open_default(struct control_socket *control, const char *mountpoint,
				struct error *why)
{
	char directories[CONTROL_DIRECTORIES_MAX][PATH_MAX];
	unsigned count = control_directories(directories);
	int err = -ENOENT;
	for (unsigned i = 0; i < count && err; i++)
		err = open_in(control, directories[i], mountpoint, why);
	return err;
}

void control_socket_close(struct control_socket *control)
{
	struct stat status;
	if (control->fd < 0)
		return;
	if (!lstat(control->path, &status) && status.st_dev == control->device &&
	    status.st_ino == control->inode)
		unlink(control->path);
	close(control->fd);
	control->fd = -1;
}

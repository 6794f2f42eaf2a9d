#include "common/control/control.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"

unsigned control_directories(char out[CONTROL_DIRECTORIES_MAX][PATH_MAX])
{
	const char *chosen = getenv("LENDFS_RUNTIME_DIR"), *session = getenv("XDG_RUNTIME_DIR");
	unsigned count = 0;
	if (chosen && chosen[0] == '/') {
		snprintf(out[count++], PATH_MAX, "%s", chosen);
	} else if (!geteuid()) {
		snprintf(out[count++], PATH_MAX, "/run/lendfs");
	} else {
		snprintf(out[count++], PATH_MAX, "/run/user/%u/lendfs", geteuid());
		if (session && session[0] == '/') {
			snprintf(out[count], PATH_MAX, "%s/lendfs", session);
			count += strcmp(out[count], out[0]) != 0;
		}
		snprintf(out[count++], PATH_MAX, "/tmp/lendfs-%u", geteuid());
	}
	return count;
}

int control_open_directory(const char *path)
{
	struct stat status;
	int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	if (!fstat(fd, &status) && status.st_uid == geteuid() &&
	    !(status.st_mode & (S_IWGRP | S_IWOTH)))
		return fd;
	close(fd);
	return -EPERM;
}

static void list_sockets(json_t *sockets, const char *directory)
{
	char path[PATH_MAX];
	int fd = control_open_directory(directory);
	DIR *names = fd < 0 ? NULL : fdopendir(fd);
	if (!names) {
		close_if_open(fd);
		return;
	}
	for (const struct dirent *entry; (entry = readdir(names));)
		if (!fnmatch("[0-9]*" CONTROL_SUFFIX, entry->d_name, 0) &&
		    snprintf(path, PATH_MAX, "%s/%s", directory, entry->d_name) < PATH_MAX)
			json_array_append_new(sockets, json_string_nocheck(path));
	closedir(names);
}

json_t *control_sockets(const char *directory)
{
	char all[CONTROL_DIRECTORIES_MAX][PATH_MAX];
	json_t *sockets = json_array();
	for (unsigned i = 0, count = directory ? 1 : control_directories(all); i < count; i++)
		list_sockets(sockets, directory ?: all[i]);
	return sockets;
}

/* A path that is too long is reached through *directory, which the caller then closes. */
static int address_of(const char *path, struct sockaddr_un *address, int *directory)
{
	const int room = sizeof(address->sun_path);
	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	if (!*path)
		return -ENOENT; /* it would be an abstract address, which anybody can take */
	if (snprintf(address->sun_path, room, "%s", path) < room)
		return 0;

	char parent[PATH_MAX];
	const char *name = strrchr(path, '/');
	if (!name)
		return -ENAMETOOLONG;
	snprintf(parent, sizeof(parent), "%.*s/", (int)(name - path), path);
	*directory = open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (*directory < 0)
		return -errno;
	int length = snprintf(address->sun_path, room, "/proc/self/fd/%d%s", *directory, name);
	return length < room ? 0 : -ENAMETOOLONG;
}

static int attach(int fd, const struct sockaddr_un *address, bool serve)
{
	if (!serve)
		return connect(fd, address, sizeof(*address)) ? -errno : 0;
	/* Linux gives the file the socket's mode, so it is never open to all. */
	if (fchmod(fd, S_IRUSR | S_IWUSR) || bind(fd, address, sizeof(*address)) ||
	    listen(fd, SOMAXCONN))
		return -errno;
	return 0;
}

static int open_socket(const char *path, bool serve)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return -errno;
	struct sockaddr_un address;
	int directory = -1, err = address_of(path, &address, &directory);
	if (!err)
		err = attach(fd, &address, serve);
	close_if_open(directory);
	if (err)
		close(fd);
	return err ? err : fd;
}

int control_connect(const char *path)
{
	return open_socket(path, false);
}

int control_bind(const char *path)
{
	return open_socket(path, true);
}

int control_peer(int fd, struct ucred *out)
{
	socklen_t size = sizeof(*out);
	return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, out, &size) ? -errno : 0;
}

int control_send(int fd, const json_t *request)
{
	char line[CONTROL_REQUEST_MAX];
	size_t length = request ? json_dumpb(request, line, sizeof(line), JSON_COMPACT) : 0;
	if (!length || length >= sizeof(line))
		return -EMSGSIZE;
	line[length++] = '\n';
	/* If this fails, a refusal may be waiting to be read. */
	send(fd, line, length, MSG_NOSIGNAL);
	return 0;
}

struct incoming {
	int fd, err;
	uint64_t deadline;
	size_t bytes;
};

static size_t receive(void *buffer, size_t size, void *self)
{
	struct incoming *in = self;
	struct pollfd readable = { .fd = in->fd, .events = POLLIN };
	int ready;
	do {
		uint64_t now = clock_now();
		ready = poll(&readable, 1,
			     now < in->deadline ? (int)((in->deadline - now) / MILLISECOND) : 0);
	} while (ready < 0 && errno == EINTR);
	if (!ready) {
		in->err = -ETIMEDOUT;
		return 0;
	}
	ssize_t got = recv(in->fd, buffer, size, 0);
	if (got <= 0 && !in->bytes)
		in->err = -ECONNRESET;
	if (got <= 0 || in->bytes > CONTROL_REPLY_MAX)
		return 0;
	in->bytes += (size_t)got;
	return (size_t)got;
}

json_t *control_receive(int fd, uint64_t deadline, int *failure)
{
	struct incoming in = { .fd = fd, .deadline = deadline };
	json_t *reply = json_load_callback(receive, &in, JSON_DISABLE_EOF_CHECK, NULL);
	*failure = in.err;
	return reply;
}

json_t *control_text(const char *text)
{
	return json_string(printable(text).text);
}

/* node/control/socket.h: the file of a daemon's control socket. It replaces a stale one and never
 * takes or removes a live daemon's. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "base/error.h"

struct control_socket {
	int fd; /* -1 while it is closed */
	char path[PATH_MAX];
	dev_t device;
	ino_t inode;
};

/* Both refuse a place that `mountpoint` (NULL for none) is about to cover.
 * -EADDRINUSE if a live program has the path. */
int control_socket_open(struct control_socket *control, const char *path, const char *mountpoint,
			struct error *why);
/* In the runtime directory, where lendfsctl finds it without being told. */
int control_socket_open_default(struct control_socket *control, const char *mountpoint,
				struct error *why);

void control_socket_close(struct control_socket *control);

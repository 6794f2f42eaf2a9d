/* common/control/control.h: where the control sockets are, and how to ask a daemon through one. A
 * client sends one line of JSON, {"command": NAME}. The daemon answers {"result": ...} or {"error":
 * WORDS}, and closes. It never waits: for slow work the result is {"ticket": N}, and the client
 * repeats its request with that member until it gets something else.
 * Threads: any. */
#pragma once

#include <sys/socket.h>

#include "base/error.h"
#include "common/control/fields.h"

enum { CONTROL_REQUEST_MAX = 4096, CONTROL_REPLY_MAX = 16 << 20, CONTROL_DIRECTORIES_MAX = 3 };

#define CONTROL_SUFFIX ".sock"

/* Where this user's daemons keep their sockets, best first; they need not exist. Gives a count. */
unsigned control_directories(char out[CONTROL_DIRECTORIES_MAX][PATH_MAX]);

/* Opens one of them, if it is this user's and nobody else can write to it; else -errno. */
int control_open_directory(const char *path);

/* An array of the sockets' paths in one of them, or with NULL in all, for the caller to own. */
json_t *control_sockets(const char *directory);

/* Each returns a non-blocking socket or -errno, and takes paths too long for a socket address. */
int control_connect(const char *path);
int control_bind(const char *path);

int control_peer(int fd, struct ucred *out);

int control_send(int fd, const json_t *request); /* -EMSGSIZE if it is NULL or too long */

/* Reads a reply. One that has arrived is taken even after the deadline. With NULL, *failure is
 * -ETIMEDOUT, -ECONNRESET, or 0 for text that is not JSON. */
json_t *control_receive(int fd, uint64_t deadline, int *failure);

/* A JSON string of anybody's bytes, escaped as text_escape does. */
json_t *control_text(const char *text);

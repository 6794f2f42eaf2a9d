/* common/control/control.h: what lendfs and lendfsctl share of the control socket: where it is and
 * what is said. A client sends one line of JSON, {"command": NAME}. The daemon answers {"result":
 * ...} or
 * {"error": WORDS}, and closes. */
#pragma once

#include <dirent.h>
#include <jansson.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

#include "base/error.h"

enum { CONTROL_REQUEST_MAX = 4096, CONTROL_REPLY_MAX = 16 << 20, CONTROL_DIRECTORIES_MAX = 3 };

#define CONTROL_SUFFIX ".sock"

/* Where this user's daemons keep their sockets, best first. They need not exist. Returns how many.
 */
unsigned control_directories(char out[CONTROL_DIRECTORIES_MAX][PATH_MAX]);

/* Opens one of them, if it is this user's and nobody else can write to it; else -errno. */
int control_open_directory(const char *path);

/* The same, to be listed; or NULL. */
DIR *control_list_directory(const char *path);

/* The next socket's path in a directory; false at the end. */
bool control_next_socket(DIR *listing, const char *directory, char out[PATH_MAX]);

/* Each returns a non-blocking socket or -errno, and takes paths too long for a socket address. */
int control_connect(const char *path);
int control_bind(const char *path);

int control_peer(int fd, struct ucred *out);

/* Reads a reply. One that has arrived is taken even after the deadline. With NULL, *failure is
 * -ETIMEDOUT, -ECONNRESET, or 0 for text that is not JSON. */
json_t *control_receive(int fd, uint64_t deadline, int *failure);

/* A JSON string of anybody's bytes, escaped as text_escape does. */
json_t *control_text(const char *text);

struct control_command {
	const char *name; /* NULL ends a table */
	/* Gives the result, or NULL and `why`, which starts as "out of memory". It must not wait.
	 */
	json_t *(*run)(void *self, const json_t *request, struct error *why);
};

/* Runs a request and returns the reply, for the caller to free; NULL without memory. */
char *control_answer(const struct control_command *commands, void *self, const char *request,
		     size_t bytes);
char *control_refusal(const char *words);

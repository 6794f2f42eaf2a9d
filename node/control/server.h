/* node/control/server.h: answers lendfsctl, for root and the daemon's own user only. It never
 * blocks, and no client keeps a slot for long.
 * Threads: the main one, which polls on its behalf. */
#pragma once

#include <poll.h>
#include <stdint.h>

#include "common/control/control.h"

enum { CONTROL_CLIENTS_MAX = 32, CONTROL_TIMEOUT_SECONDS = 5 };

struct control_command {
	const char *name; /* NULL ends a table */
	/* Gives the result, or NULL and `why`, which starts as "out of memory". Never waits. */
	json_t *(*run)(void *self, const json_t *request, struct error *why);
};

/* Runs a request and returns the reply, for the caller to free; NULL without memory. */
char *control_answer(const struct control_command *commands, void *self, const char *request,
		     size_t bytes);

struct control_client {
	int fd; /* -1 for a free slot */
	uint64_t deadline;
	char *reply;  /* NULL until the request is whole */
	size_t bytes; /* of the request so far, and then of the reply sent so far */
	char request[CONTROL_REQUEST_MAX];
};

struct control_server {
	const struct control_command *commands;
	void *self;
	struct control_client clients[CONTROL_CLIENTS_MAX];
};

void control_server_init(struct control_server *server, const struct control_command *commands,
			 void *self);
void control_server_destroy(struct control_server *server);

/* Takes one connection, in place of the oldest if all slots are taken. */
int control_server_accept(struct control_server *server, int listener, uint64_t now);

/* Says what to poll for, and returns how many entries. Lowers *due to the next deadline. */
unsigned control_server_interest(const struct control_server *server,
				 struct pollfd out[CONTROL_CLIENTS_MAX], uint64_t *due);

/* Does whatever can be done without waiting. */
void control_server_work(struct control_server *server, uint64_t now);

/* tools/cli/client.h: asks a daemon something through its control socket. Every wait has a
 * deadline.
 * Ownership: the caller owns each *result. */
#pragma once

#include "base/clock.h"
#include "common/control/control.h"

int client_ask(const char *socket, const char *command, json_t **result, struct error *why);

/* For a command that may answer with a ticket: asks again with that until it has a result. -ETIME,
 * with nothing in `why`, if there is none within `timeout`. It takes the request, which names its
 * command and may carry arguments beside it. */
int client_await(const char *socket, json_t *request, uint64_t timeout, json_t **result,
		 struct error *why);

/* A request in two halves, to poll in between. The second closes what the first returns. */
int client_begin(const char *socket, const json_t *request, struct error *why);
int client_finish(int fd, const char *socket, json_t **result, struct error *why);

/* Whether a failure means that the socket's daemon was killed, or has just ended. */
static inline bool client_daemon_is_gone(int err)
{
	return err == -ECONNREFUSED || err == -ENOENT || err == -ECONNRESET;
}

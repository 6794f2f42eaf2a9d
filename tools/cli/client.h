/* tools/cli/client.h: finds a daemon and asks it something. Every wait has a deadline. */
#pragma once

#include "base/error.h"
#include "common/control/control.h"

/* The caller owns *result. A request names its command, and may carry arguments beside it. */
int client_request(const char *socket, const json_t *request, json_t **result, struct error *why);
int client_ask(const char *socket, const char *command, json_t **result, struct error *why);

/* For a command that may answer with a ticket: asks again with that until it has a result. -ETIME,
 * with nothing in `why`, if there is none within `patience`. It takes the request. */
int client_await(const char *socket, json_t *request, uint64_t patience, json_t **result,
		 struct error *why);

/* client_request in two halves, to poll in between. The second closes what the first returns. */
int client_begin(const char *socket, const json_t *request, struct error *why);
int client_finish(int fd, const char *socket, json_t **result, struct error *why);

/* The socket of the daemon whose mount holds `path`; with a NULL path, of the only daemon. */
int client_discover(const char *path, char socket[PATH_MAX], struct error *why);

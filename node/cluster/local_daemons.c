#include "node/cluster/local_daemons.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"
#include "common/control/control.h"

#define OWN_TIMEOUT (3 * SECOND)
#define OTHERS_TIMEOUT SECOND

void local_daemons_init(struct local_daemons *daemons, const char *default_socket,
			const char *configured_socket)
{
	snprintf(daemons->own, PATH_MAX, "%s", default_socket ?: configured_socket ?: "");
	snprintf(daemons->directory, PATH_MAX, "%s", default_socket ?: "/");
	*strrchr(daemons->directory, '/') = '\0';
}

/* Returns the connection, on which the answer will come, or -errno. */
static int ask(const char *socket, const json_t *request)
{
	int fd = control_connect(socket), err = fd < 0 ? fd : control_send(fd, request);
	if (err)
		close_if_open(fd);
	return err ?: fd;
}

static unsigned ask_others(const struct local_daemons *daemons, const json_t *request,
			   int fds[LOCAL_DAEMONS_MAX])
{
	unsigned count = 0;
	json_t *sockets = control_sockets(daemons->directory);
	for (size_t i = 0; i < json_array_size(sockets) && count < LOCAL_DAEMONS_MAX; i++) {
		const char *socket = json_string_value(json_array_get(sockets, i));
		fds[count] = strcmp(socket, daemons->own) != 0 ? ask(socket, request) : -1;
		count += fds[count] >= 0;
	}
	json_decref(sockets);
	return count;
}

static void take_answer(json_t *results, int fd, uint64_t deadline)
{
	int err;
	json_t *reply = control_receive(fd, deadline, &err);
	json_t *result = json_object_get(reply, "result");
	if (json_is_object(result))
		json_array_append(results, result);
	json_decref(reply);
	close(fd);
}

json_t *local_daemons_ask(const struct local_daemons *daemons, const json_t *request)
{
	int others[LOCAL_DAEMONS_MAX], own = ask(daemons->own, request);
	if (own < 0)
		return NULL;
	json_t *results = json_array();
	take_answer(results, own, clock_now() + OWN_TIMEOUT);
	if (!json_array_size(results)) {
		json_decref(results);
		return NULL;
	}
	unsigned count = ask_others(daemons, request, others);
	uint64_t deadline = clock_now() + OTHERS_TIMEOUT;
	for (unsigned i = 0; i < count; i++)
		take_answer(results, others[i], deadline);
	return results;
}

#include "node/cluster/local_daemons.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "common/control/control.h"

#define OWN_PATIENCE (3 * SECOND)
#define OTHERS_PATIENCE SECOND

void neighbours_init(struct neighbours *neighbours, const char *default_socket,
		     const char *configured_socket)
{
	snprintf(neighbours->own, PATH_MAX, "%s", default_socket ?: configured_socket ?: "");
	snprintf(neighbours->directory, PATH_MAX, "%s", default_socket ?: "/");
	*strrchr(neighbours->directory, '/') = '\0';
}

/* Returns the connection, on which the answer will come, or -errno. */
static int ask(const char *socket, const json_t *request)
{
	char line[CONTROL_REQUEST_MAX];
	size_t length = request ? json_dumpb(request, line, sizeof(line), JSON_COMPACT) : 0;
	if (!length || length >= sizeof(line))
		return -EMSGSIZE;
	line[length++] = '\n';
	int fd = control_connect(socket);
	if (fd >= 0)
		send(fd, line, length, MSG_NOSIGNAL); /* a failure shows as no answer */
	return fd;
}

static unsigned ask_others(const struct neighbours *neighbours, const json_t *request,
			   int fds[NEIGHBOURS_MAX])
{
	char socket[PATH_MAX];
	unsigned count = 0;
	DIR *listing = control_list_directory(neighbours->directory);
	if (!listing)
		return 0;
	while (count < NEIGHBOURS_MAX &&
	       control_next_socket(listing, neighbours->directory, socket)) {
		fds[count] = strcmp(socket, neighbours->own) != 0 ? ask(socket, request) : -1;
		count += fds[count] >= 0;
	}
	closedir(listing);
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

json_t *neighbours_ask(const struct neighbours *neighbours, const json_t *request)
{
	int others[NEIGHBOURS_MAX], own = ask(neighbours->own, request);
	if (own < 0)
		return NULL;
	json_t *results = json_array();
	take_answer(results, own, clock_now() + OWN_PATIENCE);
	if (!json_array_size(results)) {
		json_decref(results);
		return NULL;
	}
	unsigned count = ask_others(neighbours, request, others);
	uint64_t deadline = clock_now() + OTHERS_PATIENCE;
	for (unsigned i = 0; i < count; i++)
		take_answer(results, others[i], deadline);
	return results;
}

#include "tools/cli/client.h"

#include <stdio.h>
#include <unistd.h>

#define ASK_AGAIN_AFTER (10 * MILLISECOND)

enum { TIMEOUT_SECONDS = 5 };

static int unreachable(const char *socket, int err, struct error *why)
{
	const char *fix = "Check that lendfs is running, and that this is its control socket.";
	if (err == -EACCES)
		fix = "Run lendfsctl as root, or as the user who started the daemon.";
	if (err == -ETIMEDOUT || err == -EAGAIN)
		fix = "The daemon may be stopped or stuck: look at its state with ps.";
	return error_set(why, err, "no answer from a daemon at %s: %s.\n%s", socket, strerror(-err),
			 fix);
}

/* In a directory such as /tmp, anybody could have put a socket at the path first. Root may ask a
 * user's daemon, but is told whose word it is taking. */
static int check_server(int fd, const char *socket, struct error *why)
{
	static bool told;
	struct ucred server;
	int err = control_peer(fd, &server);
	if (err)
		return unreachable(socket, err, why);
	if (!server.uid || server.uid == geteuid())
		return 0;
	if (geteuid())
		return error_set(
			why, -EPERM,
			"the socket %s is served by user %u, who is neither you nor root.\n"
			"Run lendfsctl as that user if you trust it.",
			socket, server.uid);
	if (!told)
		fprintf(stderr, "lendfsctl: note: this daemon is run by user %u\n", server.uid);
	told = true;
	return 0;
}

int client_begin(const char *socket, const json_t *request, struct error *why)
{
	int fd = control_connect(socket);
	if (fd < 0)
		return unreachable(socket, fd, why);
	int err = check_server(fd, socket, why);
	if (!err && control_send(fd, request))
		err = error_set(why, -EMSGSIZE, "the request is too long, or memory ran out.");
	if (err)
		close(fd);
	return err ?: fd;
}

int client_finish(int fd, const char *socket, json_t **result, struct error *why)
{
	int failure;
	json_t *reply = control_receive(fd, clock_now() + TIMEOUT_SECONDS * SECOND, &failure);
	const char *refusal = field_string(reply, "error");
	int err = 0;
	if (refusal)
		err = error_set(why, -EPERM, "the daemon at %s refused: %s.", socket, refusal);
	else if (!json_is_object(json_object_get(reply, "result")))
		err = unreachable(socket, failure ?: -EPROTO, why);
	else
		*result = json_incref(json_object_get(reply, "result"));
	json_decref(reply);
	close(fd);
	return err;
}

static int client_request(const char *socket, const json_t *request, json_t **result,
			  struct error *why)
{
	int fd = client_begin(socket, request, why);
	return fd < 0 ? fd : client_finish(fd, socket, result, why);
}

int client_ask(const char *socket, const char *command, json_t **result, struct error *why)
{
	json_t *request = json_pack("{ss}", "command", command);
	int err = client_request(socket, request, result, why);
	json_decref(request);
	return err;
}

int client_await(const char *socket, json_t *request, uint64_t timeout, json_t **result,
		 struct error *why)
{
	uint64_t deadline = clock_now() + timeout;
	int err = client_request(socket, request, result, why);
	while (!err && json_object_get(*result, "ticket")) {
		json_object_update(request, *result);
		json_decref(*result);
		*result = NULL;
		clock_sleep(ASK_AGAIN_AFTER); /* a daemon keeps no connection open for slow work */
		err = clock_now() < deadline ? client_request(socket, request, result, why)
					     : -ETIME;
	}
	json_decref(request);
	return err;
}

#include "tools/cli/client.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/path.h"
#include "base/text.h"
#include "base/util.h"

#define ASK_AGAIN_AFTER (10 * MILLISECOND)

enum { PATIENCE_SECONDS = 5, DAEMONS_LISTED_MAX = 8 };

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

static int send_request(int fd, const json_t *request, struct error *why)
{
	char line[CONTROL_REQUEST_MAX];
	size_t length = request ? json_dumpb(request, line, sizeof(line), JSON_COMPACT) : 0;
	if (!length || length >= sizeof(line))
		return error_set(why, -EMSGSIZE, "the request is too long, or memory ran out.");
	line[length++] = '\n';
	/* If this fails, a refusal may still be waiting to be read. */
	send(fd, line, length, MSG_NOSIGNAL);
	return 0;
}

int client_begin(const char *socket, const json_t *request, struct error *why)
{
	int fd = control_connect(socket);
	if (fd < 0)
		return unreachable(socket, fd, why);
	int err = check_server(fd, socket, why) ?: send_request(fd, request, why);
	if (err)
		close(fd);
	return err ?: fd;
}

int client_finish(int fd, const char *socket, json_t **result, struct error *why)
{
	int failure;
	json_t *reply = control_receive(fd, clock_now() + PATIENCE_SECONDS * SECOND, &failure);
	const char *refusal = json_string_value(json_object_get(reply, "error"));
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

int client_request(const char *socket, const json_t *request, json_t **result, struct error *why)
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

struct search {
	const char *path; /* resolved, and escaped as mount points are; NULL to take any daemon */
	char *socket;	  /* the best so far */
	size_t depth;	  /* the length of its mount point */
	unsigned daemons;
	char listing[700];
};

static void list_daemon(struct search *search, const char *socket, const char *mount)
{
	size_t used = strlen(search->listing);
	if (search->daemons <= DAEMONS_LISTED_MAX)
		snprintf(search->listing + used, sizeof(search->listing) - used, "%s%s %.300s",
			 used ? ", " : "", mount ? "--mount" : "-s", mount ? mount : socket);
	else if (search->daemons == DAEMONS_LISTED_MAX + 1)
		snprintf(search->listing + used, sizeof(search->listing) - used, ", ...");
}

static void consider(struct search *search, const char *socket)
{
	struct error unused;
	json_t *identity = NULL;
	int err = client_ask(socket, "identify", &identity, &unused);
	if (err == -ECONNREFUSED || err == -ENOENT || err == -ECONNRESET)
		return; /* its daemon was killed, or has just ended */
	const char *mount = json_string_value(json_object_get(identity, "mount"));
	search->daemons++;
	list_daemon(search, socket, mount);
	if (!search->path ||
	    (mount && path_within(search->path, mount) && strlen(mount) > search->depth)) {
		snprintf(search->socket, PATH_MAX, "%s", socket);
		search->depth = mount ? strlen(mount) : 0;
	}
	json_decref(identity);
}

int client_await(const char *socket, json_t *request, uint64_t patience, json_t **result,
		 struct error *why)
{
	uint64_t deadline = clock_now() + patience;
	int err = client_request(socket, request, result, why);
	while (!err && json_object_get(*result, "ticket")) {
		json_object_update(request, *result);
		json_decref(*result);
		*result = NULL;
		struct timespec pause = clock_timespec(ASK_AGAIN_AFTER);
		nanosleep(&pause, NULL);
		err = clock_now() < deadline ? client_request(socket, request, result, why)
					     : -ETIME;
	}
	json_decref(request);
	return err;
}

static void search_directory(struct search *search, const char *directory)
{
	char socket[PATH_MAX];
	DIR *listing = control_list_directory(directory);
	if (!listing)
		return;
	while (control_next_socket(listing, directory, socket))
		consider(search, socket);
	closedir(listing);
}

int client_discover(const char *path, char socket[PATH_MAX], struct error *why)
{
	char directories[CONTROL_DIRECTORIES_MAX][PATH_MAX];
	char resolved[PATH_MAX], escaped[4 * PATH_MAX];
	struct search search = { .socket = socket };
	socket[0] = '\0';
	if (path) {
		path_resolve(path, resolved);
		search.path = text_escape(escaped, sizeof(escaped), resolved);
	}
	unsigned count = control_directories(directories);
	for (unsigned i = 0; i < count; i++)
		search_directory(&search, directories[i]);

	if (!search.daemons)
		return error_set(
			why, -ENOENT,
			"no lendfs daemon of this user is running.\n"
			"Start one, name its socket with -s, or run lendfsctl as its user%s.",
			geteuid() ? " (often root)" : "");
	if (path && !socket[0])
		return error_set(why, -ENOENT,
				 "%s is in no running daemon's mount.\nPick one of: %s", resolved,
				 search.listing);
	if (!path && search.daemons > 1)
		return error_set(why, -ENOTUNIQ, "%u lendfs daemons are running.\nPick one of: %s",
				 search.daemons, search.listing);
	return 0;
}

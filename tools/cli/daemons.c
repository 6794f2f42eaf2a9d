#include "tools/cli/daemons.h"

#include <string.h>

#include "base/clock.h"

const char *text_at(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key)) ?: "";
}

void pause_for(uint64_t ns)
{
	const struct timespec pause = clock_timespec(ns);
	nanosleep(&pause, NULL);
}

static void insert(json_t *daemons, json_t *daemon, const char *socket)
{
	size_t at = 0;
	while (at < json_array_size(daemons) &&
	       strcmp(text_at(json_array_get(daemons, at), "mount"), text_at(daemon, "mount")) <= 0)
		at++;
	json_object_set_new(daemon, "socket", json_string_nocheck(socket));
	json_array_insert_new(daemons, at, daemon);
}

static void list_directory(json_t *daemons, const char *directory)
{
	DIR *listing = control_list_directory(directory);
	if (!listing)
		return;
	char socket[PATH_MAX];
	while (control_next_socket(listing, directory, socket)) {
		struct error unused;
		json_t *daemon = NULL;
		int err = client_ask(socket, "identify", &daemon, &unused);
		if (err != -ECONNREFUSED && err != -ENOENT && err != -ECONNRESET)
			insert(daemons, err ? json_object() : daemon, socket);
	}
	closedir(listing);
}

json_t *daemons_list(void)
{
	char directories[CONTROL_DIRECTORIES_MAX][PATH_MAX];
	json_t *daemons = json_array();
	for (unsigned i = 0, count = control_directories(directories); i < count; i++)
		list_directory(daemons, directories[i]);
	return daemons;
}

int daemons_meant(const struct invocation *invocation, json_t **out, struct error *why)
{
	*out = invocation->socket || invocation->mount ? json_array() : daemons_list();
	if (json_array_size(*out))
		return 0;
	char socket[PATH_MAX];
	json_t *daemon;
	int err = invocation_socket(invocation, socket, why)
			  ?: client_ask(socket, "identify", &daemon, why);
	if (!err)
		insert(*out, daemon, socket);
	else
		json_decref(*out);
	return err;
}

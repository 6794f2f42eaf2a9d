#include "tools/cli/daemons.h"

#include <stdio.h>
#include <unistd.h>

#include "base/path.h"

enum { CHOICES_SHOWN = 8, CHOICES_BYTES = 700 };

static void insert(json_t *daemons, json_t *daemon, const char *socket)
{
	size_t at = 0;
	while (at < json_array_size(daemons) &&
	       strcmp(field_text(json_array_get(daemons, at), "mount"),
		      field_text(daemon, "mount")) <= 0)
		at++;
	json_object_set_new(daemon, "socket", json_string_nocheck(socket));
	json_array_insert_new(daemons, at, daemon);
}

json_t *daemons_list(void)
{
	json_t *daemons = json_array(), *sockets = control_sockets(NULL);
	for (size_t i = 0; i < json_array_size(sockets); i++) {
		const char *socket = json_string_value(json_array_get(sockets, i));
		struct error unused;
		json_t *daemon = NULL;
		if (!client_daemon_is_gone(client_ask(socket, "identify", &daemon, &unused)))
			insert(daemons, daemon ?: json_object(), socket);
	}
	json_decref(sockets);
	return daemons;
}

/* Adds the option that would pick this daemon. */
static void add_choice(char choices[CHOICES_BYTES], size_t index, const json_t *daemon)
{
	const char *mount = field_string(daemon, "mount");
	size_t used = strlen(choices);
	if (index < CHOICES_SHOWN)
		snprintf(choices + used, CHOICES_BYTES - used, "%s%s %.300s", used ? ", " : "",
			 mount ? "--mount" : "-s", mount ?: field_text(daemon, "socket"));
	else if (index == CHOICES_SHOWN)
		snprintf(choices + used, CHOICES_BYTES - used, ", ...");
}

int daemons_pick(const struct invocation *invocation, char socket[PATH_MAX], struct error *why)
{
	snprintf(socket, PATH_MAX, "%s", invocation->socket ?: "");
	if (invocation->socket)
		return 0;
	char path[PATH_MAX] = "", choices[CHOICES_BYTES] = "";
	if (invocation->mount)
		path_resolve(invocation->mount, path);
	json_t *daemons = daemons_list(), *daemon;
	size_t i, count = json_array_size(daemons);
	/* A mount sorts after any that it lies in, so the last match is the innermost. */
	json_array_foreach (daemons, i, daemon) {
		const char *mount = field_string(daemon, "mount"); /* escaped */
		add_choice(choices, i, daemon);
		if (!invocation->mount || (mount && path_within(printable(path).text, mount)))
			snprintf(socket, PATH_MAX, "%s", field_text(daemon, "socket"));
	}
	json_decref(daemons);

	if (!count)
		return error_set(
			why, -ENOENT,
			"no lendfs daemon of this user is running.\n"
			"Start one, name its socket with -s, or run lendfsctl as its user%s.",
			geteuid() ? " (often root)" : "");
	if (!socket[0])
		return error_set(why, -ENOENT,
				 "%s is in no running daemon's mount.\nPick one of: %s", path,
				 choices);
	if (!invocation->mount && count > 1)
		return error_set(why, -ENOTUNIQ, "%zu lendfs daemons are running.\nPick one of: %s",
				 count, choices);
	return 0;
}

int daemons_meant(const struct invocation *invocation, json_t **out, struct error *why)
{
	*out = invocation->socket || invocation->mount ? json_array() : daemons_list();
	if (json_array_size(*out))
		return 0;
	char socket[PATH_MAX];
	json_t *daemon;
	int err = daemons_pick(invocation, socket, why)
			  ?: client_ask(socket, "identify", &daemon, why);
	if (!err)
		insert(*out, daemon, socket);
	else
		json_decref(*out);
	return err;
}

#include "tools/commands.h"

#include <stdio.h>
#include <string.h>

#include "tools/client.h"

const char *invocation_option(const struct invocation *invocation, const char *name)
{
	const struct command_option *options = invocation->command->options;
	for (size_t i = 0; i < COMMAND_OPTIONS_MAX && options[i].name; i++)
		if (!strcmp(options[i].name, name))
			return invocation->values[i];
	return NULL;
}

int invocation_socket(const struct invocation *invocation, char socket[PATH_MAX], struct error *why)
{
	if (!invocation->socket)
		return client_discover(invocation->mount, socket, why);
	snprintf(socket, PATH_MAX, "%s", invocation->socket);
	return 0;
}

#include "tools/cli/commands.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "tools/cli/client.h"

const char *invocation_option(const struct invocation *invocation, const char *name)
{
	const struct command_option *options = invocation->command->options;
	for (size_t i = 0; i < COMMAND_OPTIONS_MAX && options[i].name; i++)
		if (!strcmp(options[i].name, name))
			return invocation->values[i];
	return NULL;
}

int invocation_deadline(const struct invocation *invocation, uint64_t *deadline, struct error *why)
{
	const char *text = invocation_option(invocation, "timeout") ?: "0";
	char *end;
	double seconds = strtod(text, &end);
	if (end == text || (*end && strcmp(end, "s") != 0) || !(seconds >= 0 && seconds <= 1e9))
		return error_set(why, WRONG_USAGE,
				 "--timeout cannot be \"%.80s\".\n"
				 "Give it a number of seconds, or 0 for no limit.",
				 text);
	*deadline = seconds > 0 ? clock_now() + (uint64_t)(seconds * SECOND) : NEVER;
	return 0;
}

int invocation_socket(const struct invocation *invocation, char socket[PATH_MAX], struct error *why)
{
	if (!invocation->socket)
		return client_discover(invocation->mount, socket, why);
	snprintf(socket, PATH_MAX, "%s", invocation->socket);
	return 0;
}

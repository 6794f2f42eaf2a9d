#include "tools/cli/commands.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"

const char *invocation_option(const struct invocation *invocation, const char *name)
{
	const struct cli_option *options = invocation->command->options;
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

int option_number(const struct invocation *invocation, const char *name, unsigned most,
		  unsigned *out, struct error *why)
{
	const char *text = invocation_option(invocation, name);
	if (!text)
		return 0;
	char *end;
	long long number = strtoll(text, &end, 10);
	if (*end || number < 1 || number > most)
		return error_set(why, WRONG_USAGE,
				 "--%s cannot be \"%.80s\".\nGive it a number from 1 to %u.", name,
				 text, most);
	*out = (unsigned)number;
	return 0;
}

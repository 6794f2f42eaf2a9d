/* tools/cli/operands.h: a command's operands, with the lines of standard input in place of "-". */
#pragma once

#include <stddef.h>

#include "tools/cli/commands.h"

/* Starts as zeros, and is freed whether or not reading it succeeded. */
struct operands {
	const char **all;
	size_t count;
	char *input;
};

/* Input that holds a NUL is split at those alone, as all input is with `only_nul`. */
int operands_read(struct operands *operands, const struct invocation *invocation, bool only_nul,
		  struct error *why);
void operands_free(struct operands *operands);

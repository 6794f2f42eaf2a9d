#include "common/system/failure.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"

int failure_print(const char *program, const struct error *why, int status)
{
	struct error copy = *why;
	char cause[4 * sizeof(copy.text)], fix[sizeof(cause)] = "";
	/* The last newline starts the fix. Any other came with somebody's file name. */
	char *newline = strrchr(copy.text, '\n');
	if (newline) {
		*newline = '\0';
		text_escape(fix, sizeof(fix), newline + 1);
	}
	text_escape(cause, sizeof(cause), copy.text);
	fprintf(stderr, "%s%s%s\n%s%s", program ? program : "", program ? ": " : "", cause, fix,
		*fix ? "\n" : "");
	return status;
}

int failure_if_output_lost(const char *program)
{
	if (!fflush(stdout) && !ferror(stdout))
		return EXIT_SUCCESS;
	struct error why;
	error_write(&why, "cannot write the output: %s.", strerror(errno));
	return failure_print(program, &why, EXIT_FAILURE);
}

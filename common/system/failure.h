/* common/system/failure.h: how both programs print a failure, and their exit statuses. */
#pragma once

#include "base/error.h"

enum { EXIT_USAGE = 2 }; /* wrong usage, or a bad config file */

/* Prints the message on standard error, with control characters escaped, and returns `status`.
 * `program` is NULL for a message that starts with FILE:LINE, as editors expect. */
int failure_print(const char *program, const struct error *why, int status);

/* EXIT_SUCCESS, unless standard output could not be written. */
int failure_if_output_lost(const char *program);

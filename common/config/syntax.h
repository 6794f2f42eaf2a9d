/* common/config/syntax.h: splits an INI file, as people and their editors save it, into headings
 * and assignments. It knows no section or key.
 * Threads: any. */
#pragma once

#include <stddef.h>

#include "base/error.h"

enum { SYNTAX_LINE_MAX = 8000 }; /* bytes, not counting a comment */

/* The strings are trimmed, unquoted, and last for the call. An error ends the parse. */
struct syntax_handler {
	int (*heading)(void *self, const char *kind, const char *argument, struct error *why);
	int (*assignment)(void *self, const char *key, const char *value, struct error *why);
	void *self;
};

/* Keeps *line at the line in hand, so that it names the place of a failure. */
int syntax_parse(const char *text, size_t bytes, const struct syntax_handler *handler,
		 unsigned *line, struct error *why);

/* base/text.h: keeps other people's text from acting on a terminal or a log. */
#pragma once

#include <stddef.h>

/* Copies `text`, with \xNN for each byte of a control character or of invalid UTF-8. The result is
 * valid UTF-8, cut between characters to fit `size` (1 or more). Returns `out`. */
char *text_escape(char *out, size_t size, const char *text);

/* base/text.h: escapes, for text that comes from other people or from the kernel. */
#pragma once

#include <stddef.h>

/* Copies `text`, with \xNN for each byte of a control character or of invalid UTF-8. The result is
 * valid UTF-8 that cannot act on a terminal or a log, cut between characters to fit `size` (1 or
 * more). Returns `out`. */
char *text_escape(char *out, size_t size, const char *text);

/* Decodes a path of mountinfo in place. The kernel writes a space, tab, newline or backslash as a
 * backslash and three octal digits. */
char *text_unescape_mount(char *text);

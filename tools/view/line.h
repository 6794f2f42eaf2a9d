/* tools/view/line.h: builds a line of a terminal out of anybody's text, to an exact number of
 * columns. What the locale cannot print, or would reorder the line, appears as \xNN. */
#pragma once

#include <stddef.h>

enum { LINE_COLUMNS_MAX = 512 };

/* Set `room`, and zero the rest. What does not fit is left off. */
struct line_buffer {
	unsigned room; /* columns */
	size_t bytes;
	char text[8 * LINE_COLUMNS_MAX];
};

unsigned line_measure(const char *text);

__attribute__((format(printf, 2, 3))) void line_printf(struct line_buffer *line, const char *format,
						       ...);

/* Fills `columns`. Text that is too long keeps its end, after "...". */
void line_add_name(struct line_buffer *line, const char *text, unsigned columns);

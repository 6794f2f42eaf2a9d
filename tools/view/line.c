#include "tools/view/line.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <wchar.h>

#define ELLIPSIS "..."

struct glyph {
	char text[16];
	unsigned columns;
};

static bool reorders(wchar_t code)
{
	return (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
}

static struct glyph next_glyph(const char **text)
{
	struct glyph glyph = { "", 0 };
	mbstate_t state = { 0 };
	wchar_t code;
	size_t most = strnlen(*text, sizeof(glyph.text) - 1);
	size_t bytes = mbrtowc(&code, *text, most, &state);
	if (bytes > most || wcwidth(code) < 0 || reorders(code)) {
		glyph.columns = (unsigned)sprintf(glyph.text, "\\x%02x", (unsigned char)*(*text)++);
		return glyph;
	}
	memcpy(glyph.text, *text, bytes);
	glyph.columns = (unsigned)wcwidth(code);
	*text += bytes;
	return glyph;
}

unsigned line_measure(const char *text)
{
	unsigned columns = 0;
	while (*text)
		columns += next_glyph(&text).columns;
	return columns;
}

static void add(struct line_buffer *line, const char *text)
{
	while (*text && line->room) {
		struct glyph glyph = next_glyph(&text);
		size_t bytes = strlen(glyph.text);
		if (glyph.columns > line->room || line->bytes + bytes >= sizeof(line->text)) {
			line->room = 0;
			return;
		}
		memcpy(line->text + line->bytes, glyph.text, bytes + 1);
		line->bytes += bytes;
		line->room -= glyph.columns;
	}
}

void line_printf(struct line_buffer *line, const char *format, ...)
{
	char text[sizeof(line->text)];
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	add(line, text);
}

void line_add_name(struct line_buffer *line, const char *text, unsigned columns)
{
	unsigned needed = line_measure(text);
	if (needed > columns && columns >= strlen(ELLIPSIS)) {
		add(line, ELLIPSIS);
		columns -= strlen(ELLIPSIS);
	}
	while (needed > columns)
		needed -= next_glyph(&text).columns;
	add(line, text);
	line_printf(line, "%*s", (int)(columns - needed), "");
}

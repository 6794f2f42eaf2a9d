/* Not by inih: as distributions other than Debian build it, it cuts lines at 200 bytes, and takes a
 * semicolon between quotes for a comment. */
#include "common/config/syntax.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <string.h>

#include "base/util.h"
#include "common/config/value.h"

struct syntax_parser {
	const char *at, *end;
	const struct syntax_handler *handler;
	struct error *why;
};

/* What editors and web pages put in place of plain characters. */
static const struct {
	const char *fancy, *plain;
} substitutes[] = {
	{ "\ufeff", "" },   { "\u200b", "" },  { "\u00a0", " " }, { "\u201c", "\"" },
	{ "\u201d", "\"" }, { "\u2018", "'" }, { "\u2019", "'" },
};

static bool take(struct syntax_parser *parser, const char *text)
{
	size_t length = strlen(text);
	if ((size_t)(parser->end - parser->at) < length || memcmp(parser->at, text, length) != 0)
		return false;
	parser->at += length;
	return true;
}

static bool at_line_end(const struct syntax_parser *parser)
{
	return parser->at == parser->end || *parser->at == '\n' || *parser->at == '\r';
}

/* The next character in its plain form, or 0 for one that is invisible. */
static char take_character(struct syntax_parser *parser)
{
	for (size_t i = 0; i < COUNT_OF(substitutes); i++)
		if (take(parser, substitutes[i].fancy))
			return substitutes[i].plain[0];
	return *parser->at++;
}

/* Copies a line without its indentation and its comment, which may be of any length. */
static int copy_line(struct syntax_parser *parser, char *out, size_t size)
{
	size_t used = 0;
	char quote = 0, previous = ' ';
	while (!at_line_end(parser)) {
		if (!*parser->at)
			return error_set(parser->why, -EINVAL,
					 "this is not UTF-8 text: it holds a zero byte.\n"
					 "Save the file as UTF-8, not as UTF-16.");
		char next = take_character(parser);
		if (!next || (!used && isspace((unsigned char)next)))
			continue;
		if (!quote && strchr("#;", next) && strchr(" \t]\"'", previous))
			break;
		if (next == quote)
			quote = 0;
		else if (!quote && strchr("\"'", next) && strchr(" \t=:", previous))
			quote = next;
		if (used + 1 >= size)
			return error_set(parser->why, -EINVAL,
					 "the line is too long.\nKeep it under %d bytes.",
					 SYNTAX_LINE_MAX);
		out[used++] = previous = next;
	}
	out[used] = '\0';
	if (quote)
		return error_set(parser->why, -EINVAL,
				 "a quote is not closed.\nAdd the closing %c.", quote);
	while (!at_line_end(parser))
		parser->at++;
	take(parser, "\r");
	take(parser, "\n");
	return 0;
}

static int take_heading(struct syntax_parser *parser, char *line)
{
	size_t length = strlen(line);
	if (line[length - 1] != ']')
		return error_set(parser->why, -EINVAL,
				 "the heading \"%.80s\" does not end with ].\n"
				 "Write it as [section], on a line of its own.",
				 line);
	line[length - 1] = '\0';
	char *kind = word_trim(line + 1), *argument = kind + strcspn(kind, " \t");
	if (*argument)
		*argument++ = '\0';
	return parser->handler->heading(parser->handler->self, kind,
					word_unquote(word_trim(argument)), parser->why);
}

static int take_assignment(struct syntax_parser *parser, char *line)
{
	char *value = strpbrk(line, "=:");
	if (!value)
		return error_set(parser->why, -EINVAL,
				 "\"%.80s\" is neither a heading nor a setting.\n"
				 "Write KEY = VALUE, or start a comment with #.",
				 line);
	*value++ = '\0';
	return parser->handler->assignment(parser->handler->self, word_unquote(word_trim(line)),
					   word_unquote(word_trim(value)), parser->why);
}

static int take_line(struct syntax_parser *parser)
{
	char text[SYNTAX_LINE_MAX];
	int err = copy_line(parser, text, sizeof(text));
	if (err || !text[0])
		return err;
	char *line = word_trim(text);
	return line[0] == '[' ? take_heading(parser, line) : take_assignment(parser, line);
}

int syntax_parse(const char *text, size_t bytes, const struct syntax_handler *handler,
		 unsigned *line, struct error *why)
{
	struct syntax_parser parser = { text, text + bytes, handler, why };
	int err = 0;
	for (*line = 0; !err && parser.at < parser.end;) {
		++*line;
		err = take_line(&parser);
	}
	return err;
}

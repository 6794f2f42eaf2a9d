#include "tools/mrc/trace.h"

#include <ctype.h>
#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <string.h>

#include "base/util.h"

enum {
	BLOCK_BYTES = 64 * 1024,
	LINE_BYTES_MAX = 4096,
	SHOWN_BYTES = 40,
	HEX_LINES_MIN = 4, /* with a letter in them, to tell bare hexadecimal from a slip */
};

#define ONE_A_LINE "Give one page number a line, in decimal or with 0x."

struct trace {
	FILE *file;
	const char *name;
	struct reuse *reuse;
	iconv_t utf16; /* NULL for UTF-8 */
	bool hex, ended;
	bool begun; /* a header or a number has been seen */
	uint64_t line, pages;
	char *at, *end; /* what is yet to be parsed */
	char text[LINE_BYTES_MAX + 2 * BLOCK_BYTES];
	size_t undecoded; /* the bytes of a character that the last block ended in */
	char block[BLOCK_BYTES];
};

struct text_span {
	const char *at, *end;
};

static bool starts_with(struct text_span text, const char *prefix)
{
	size_t length = strlen(prefix);
	return (size_t)(text.end - text.at) >= length && !memcmp(text.at, prefix, length);
}

/* ---- Blocks ---- */

/* Reads a whole block, and puts its text behind what is left of the last. */
static int read_block(struct trace *trace, struct error *why)
{
	size_t left = (size_t)(trace->end - trace->at), room = sizeof(trace->text) - left;
	trace->at = memmove(trace->text, trace->at, left);
	trace->end = trace->at + left;
	char *in = trace->utf16 ? trace->block : trace->end;
	size_t bytes = trace->undecoded;
	bytes += fread(in + bytes, 1, BLOCK_BYTES - bytes, trace->file);
	if (ferror(trace->file))
		return error_set(why, -errno, "cannot read %s: %m.\n" ONE_A_LINE, trace->name);
	trace->ended = feof(trace->file);
	if (!trace->utf16) {
		trace->end += bytes;
	} else if (iconv(trace->utf16, &in, &bytes, &trace->end, &room) != SIZE_MAX ||
		   errno == EINVAL) {
		memmove(trace->block, in, trace->undecoded = bytes);
	} else {
		*trace->end++ = '\0'; /* so that its line is refused as not being text */
		trace->ended = true;
	}
	return 0;
}

/* Takes a line off the text, unless its end, of any of the three kinds, may be yet to come. */
static bool take_line(struct text_span *text, bool ended, struct text_span *line)
{
	const char *end = text->at;
	while (end < text->end && *end != '\n' && *end != '\r')
		end++;
	if (ended ? text->at == text->end : end + 1 >= text->end)
		return false;
	*line = (struct text_span){ text->at, end };
	text->at = end + (end < text->end);
	text->at += text->at < text->end && *end == '\r' && *text->at == '\n';
	return true;
}

/* ---- Lines ---- */

/* Spreadsheets add quotes and empty columns, and DOS a mark at the end. */
static bool is_padding(char letter)
{
	return letter == ' ' || letter == '\t' || letter == '"' || letter == '\'' ||
	       letter == ',' || letter == ';' || letter == '\x1a';
}

/* Such as #N/A and #REF!, where a number was wanted. */
static bool is_spreadsheet_error(struct text_span line)
{
	static const char *const errors[] = { "#N/A",	 "#REF!",  "#VALUE!",
					      "#DIV/0!", "#NAME?", "#NUM!" };
	for (size_t i = 0; i < COUNT_OF(errors); i++)
		if (starts_with(line, errors[i]))
			return true;
	return false;
}

static struct text_span content_of(struct text_span line)
{
	static const char *const unseen[] = { "\ufeff", "\u00a0" }; /* BOM, no-break space */
	if (!is_spreadsheet_error(line))
		line.end = memchr(line.at, '#', (size_t)(line.end - line.at)) ?: line.end;
	for (size_t length = 0; length != (size_t)(line.end - line.at);) {
		length = (size_t)(line.end - line.at);
		line.at += line.at < line.end && is_padding(*line.at);
		line.end -= line.at < line.end && is_padding(line.end[-1]);
		for (size_t i = 0; i < COUNT_OF(unseen); i++) {
			size_t bytes = strlen(unseen[i]);
			line.at += starts_with(line, unseen[i]) ? bytes : 0;
			if ((size_t)(line.end - line.at) >= bytes &&
			    !memcmp(line.end - bytes, unseen[i], bytes))
				line.end -= bytes;
		}
	}
	return starts_with(line, "sep=") ? (struct text_span){ line.at, line.at } : line;
}

static unsigned digit_of(char letter)
{
	unsigned digit = (unsigned)letter - '0', alphabetic = ((unsigned)letter | 0x20) - 'a';
	return digit < 10 ? digit : alphabetic < 6 ? alphabetic + 10 : 16;
}

/* Takes digits off the text and appends them to the number. False if it overflows. */
static bool take_digits(struct text_span *text, unsigned base, uint64_t *number)
{
	bool overflowed = false;
	for (; text->at < text->end && digit_of(*text->at) < base; text->at++) {
		overflowed |= __builtin_mul_overflow(*number, base, number);
		overflowed |= __builtin_add_overflow(*number, digit_of(*text->at), number);
	}
	return !overflowed;
}

/* What follows the point in a whole number that went through floating point, as in 12.0 or
 * 1.200e+01. One that has lost digits is refused, and so is 1.000, which may be a thousand. */
static int parse_fraction(struct text_span text, uint64_t *number)
{
	struct text_span digits = text;
	uint64_t ignored = 0, exponent = 0, rest = 0;
	take_digits(&text, 10, &ignored);
	digits.end = text.at;
	bool scaled = starts_with(text, "e+") || starts_with(text, "E+");
	text.at += scaled ? 2 : 0;
	size_t count = (size_t)(digits.end - digits.at);
	if (!take_digits(&text, 10, &exponent) || text.at != text.end || exponent > count ||
	    (count == 3 && !scaled))
		return -EINVAL;
	struct text_span whole = { digits.at, digits.at + exponent };
	if (!take_digits(&whole, 10, number))
		return -ERANGE;
	digits.at = whole.end;
	return take_digits(&digits, 10, &rest) && !rest ? 0 : -EINVAL;
}

/* 0, -EINVAL or -ERANGE. */
static int parse_number(struct text_span text, bool hex, uint64_t *out)
{
	text.at += starts_with(text, "+");
	bool prefixed = starts_with(text, "0x") || starts_with(text, "0X");
	unsigned base = hex || prefixed ? 16 : 10;
	const char *first = text.at += prefixed ? 2 : 0;
	*out = 0;
	bool fits = take_digits(&text, base, out);
	if (text.at == first || (text.at < text.end && (base != 10 || *text.at != '.')))
		return -EINVAL;
	if (!fits)
		return -ERANGE;
	return text.at == text.end
		       ? 0
		       : parse_fraction((struct text_span){ text.at + 1, text.end }, out);
}

static bool is_bare_hex(struct text_span content)
{
	uint64_t number;
	return parse_number(content, false, &number) == -EINVAL &&
	       !parse_number(content, true, &number);
}

static bool looks_hexadecimal(struct text_span text, bool ended)
{
	size_t lines = 0, lettered = 0;
	for (struct text_span line; take_line(&text, ended, &line); lines += line.at < line.end)
		lettered += is_bare_hex(content_of(line));
	return lettered >= HEX_LINES_MIN && 8 * lettered >= lines;
}

static bool is_header(struct text_span content)
{
	return isalpha((unsigned char)*content.at) || *content.at == '_' || *content.at & 0x80;
}

static int refuse_line(const struct trace *trace, struct text_span content, int err,
		       struct error *why)
{
	const char *fix = ONE_A_LINE;
	int length = (int)min_u64((uint64_t)(content.end - content.at), SHOWN_BYTES);
	if (is_bare_hex(content))
		fix = "If the trace is hexadecimal without 0x, add --hex.";
	else if (err != -ERANGE && isdigit((unsigned char)*content.at))
		fix = ONE_A_LINE " cut(1) picks one column of several.";
	return error_set(why, err, "%s:%" PRIu64 ": \"%.*s\", on line %" PRIu64 ", %s.\n%s",
			 trace->name, trace->line, length, content.at, trace->line,
			 err == -ERANGE ? "does not fit in 64 bits" : "is not a page number", fix);
}

static int refuse_binary(const struct trace *trace, struct error *why)
{
	return error_set(why, -EINVAL,
			 "%s:%" PRIu64 ": line %" PRIu64 " is not text, or is over %d bytes long.\n"
			 "Unpack or convert the trace, and pipe it to --trace -. " ONE_A_LINE,
			 trace->name, trace->line, trace->line, LINE_BYTES_MAX);
}

static int count_page(struct trace *trace, uint64_t page, struct error *why)
{
	int err = reuse_read(trace->reuse, page);
	trace->begun = true;
	trace->pages++;
	if (!err)
		return 0;
	return error_set(why, err,
			 "%s:%" PRIu64 ": %s for an exact curve.\n"
			 "Leave out --exact: a sampled curve takes 1 MB.",
			 trace->name, trace->line,
			 err == -ENOSPC ? "too many different pages" : "not enough memory");
}

static int parse_line(struct trace *trace, struct text_span line, struct error *why)
{
	uint64_t page;
	size_t length = (size_t)(line.end - line.at);
	trace->line++;
	if (length > LINE_BYTES_MAX)
		return refuse_binary(trace, why);
	if (!parse_number(line, trace->hex, &page))
		return count_page(trace, page, why);
	if (memchr(line.at, '\0', length))
		return refuse_binary(trace, why);

	struct text_span content = content_of(line);
	if (content.at == content.end)
		return 0;
	int err = parse_number(content, trace->hex, &page);
	if (!err)
		return count_page(trace, page, why);
	if (trace->begun || err == -ERANGE || !is_header(content))
		return refuse_line(trace, content, err, why);
	trace->begun = true;
	return 0;
}

static int parse_blocks(struct trace *trace, struct error *why)
{
	for (;;) {
		struct text_span text = { trace->at, trace->end }, line;
		int err = 0;
		while (!err && take_line(&text, trace->ended, &line))
			err = parse_line(trace, line, why);
		if (err || trace->ended)
			return err;
		trace->at += text.at - trace->at;
		if (trace->end - trace->at > LINE_BYTES_MAX) {
			trace->line++;
			return refuse_binary(trace, why);
		}
		err = read_block(trace, why);
		if (err)
			return err;
	}
}

int trace_read(FILE *file, const char *name, bool hex, struct reuse *reuse, struct error *why)
{
	/* Only UTF-16's byte-order mark can start with such a byte. */
	iconv_t utf16 = ungetc(getc(file), file) >= 0xfe ? iconv_open("UTF-8", "UTF-16") : NULL;
	if ((intptr_t)utf16 == -1)
		return error_set(why, -errno, "%s cannot be decoded: %m.\nSave it as UTF-8.", name);
	struct trace trace = { .file = file, .name = name, .reuse = reuse, .utf16 = utf16 };
	trace.at = trace.end = trace.text;
	int err = read_block(&trace, why);
	if (!err) {
		trace.hex = hex || looks_hexadecimal((struct text_span){ trace.at, trace.end },
						     trace.ended);
		err = parse_blocks(&trace, why);
	}
	if (!err && !trace.pages)
		err = error_set(why, -ENODATA, "%s has no page numbers.\n" ONE_A_LINE, name);
	if (utf16)
		iconv_close(utf16);
	return err;
}

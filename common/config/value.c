#include "common/config/value.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

#define DIGITS "0123456789"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyz" DIGITS "._-"
#define AMOUNT_MAX ((uint64_t)1 << 50)
#define AMOUNT_HINT "Write a size such as 512M or 2 GiB (K, M, G or T), or a share such as 50%%."
#define HOST_PORT_HINT "Write HOST, HOST:PORT or [IPV6]:PORT."

static const char units[] = "KMGT";

static int fold(char letter)
{
	return letter == '-' ? '_' : tolower((unsigned char)letter);
}

bool word_equal(const char *a, const char *b)
{
	for (; *a && fold(*a) == fold(*b); a++, b++) {
	}
	return !*a && !*b;
}

bool word_means_on(const char *word)
{
	return word_equal(word, "on") || word_equal(word, "yes") || word_equal(word, "true") ||
	       word_equal(word, "1");
}

bool word_means_off(const char *word)
{
	return word_equal(word, "off") || word_equal(word, "no") || word_equal(word, "false") ||
	       word_equal(word, "0") || word_equal(word, "none");
}

char *word_trim(char *text)
{
	while (isspace((unsigned char)*text))
		text++;
	size_t length = strlen(text);
	while (length && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	return text;
}

char *word_unquote(char *text)
{
	size_t length = strlen(text);
	if (length < 2 || !strchr("\"'", text[0]) || text[length - 1] != text[0])
		return text;
	text[length - 1] = '\0';
	return text + 1;
}

/* Levenshtein's distance, or SIZE_MAX for a candidate too long to be a keyword. */
static size_t edit_distance(const char *typed, const char *candidate)
{
	size_t row[64], length = strlen(candidate);
	if (length >= COUNT_OF(row))
		return SIZE_MAX;
	for (size_t column = 0; column <= length; column++)
		row[column] = column;
	for (; *typed; typed++) {
		size_t diagonal = row[0]++;
		for (size_t column = 1; column <= length; column++) {
			size_t replace = diagonal + (fold(*typed) != fold(candidate[column - 1]));
			diagonal = row[column];
			row[column] = min_u64(replace, min_u64(row[column], row[column - 1]) + 1);
		}
	}
	return row[length];
}

void suggestion_offer(struct suggestion *suggestion, const char *candidate)
{
	size_t distance = edit_distance(suggestion->typed, candidate);
	bool close = distance <= max_u64(2, strlen(candidate) / 2);
	if (close && (!suggestion->best || distance < suggestion->distance)) {
		suggestion->best = candidate;
		suggestion->distance = distance;
	}
}

/* Copies `length` bytes in lower case, if they fit. */
static bool copy_lower(char *out, size_t size, const char *text, size_t length)
{
	if (length >= size)
		return false;
	for (size_t i = 0; i < length; i++)
		out[i] = (char)tolower((unsigned char)text[i]);
	out[length] = '\0';
	return true;
}

static bool made_of(const char *text, const char *characters)
{
	return *text && !text[strspn(text, characters)];
}

int name_parse(const char *text, char out[NET_NAME_MAX + 1], struct error *why)
{
	if (copy_lower(out, NET_NAME_MAX + 1, text, strlen(text)) && made_of(out, NAME_CHARACTERS))
		return 0;
	return error_set(why, -EINVAL,
			 "\"%.80s\" cannot name a node.\n"
			 "Use 1 to %d ASCII letters, digits, dots, dashes and underscores.",
			 text, NET_NAME_MAX);
}

/* The bytes in one of `unit`, or 0 if it is no unit. */
static uint64_t unit_bytes(const char *unit)
{
	if (!*unit || word_equal(unit, "b"))
		return 1;
	const char *letter = strchr(units, toupper((unsigned char)*unit));
	if (!letter || (unit[1] && !word_equal(unit + 1, "b") && !word_equal(unit + 1, "ib")))
		return 0;
	return KIB << (10 * (letter - units));
}

static int share_from(double percent, const char *text, struct amount *out, struct error *why)
{
	if (percent > 100)
		return error_set(why, -EINVAL, "\"%.80s\" is more than 100%%.\n" AMOUNT_HINT, text);
	out->millionths = (uint32_t)(percent * WHOLE_IN_MILLIONTHS / 100 + 0.5);
	return 0;
}

int amount_parse(const char *text, struct amount *out, struct error *why)
{
	*out = (struct amount){ 0 };
	if (word_means_off(text))
		return 0;

	/* strtod alone would also take signs, exponents, hexadecimal and "inf". */
	char *end;
	double number = strtod(text, &end);
	if (end == text || end != text + strspn(text, DIGITS "."))
		return error_set(why, -EINVAL, "\"%.80s\" is not a size.\n" AMOUNT_HINT, text);
	const char *unit = end + strspn(end, " \t");
	if (!strcmp(unit, "%"))
		return share_from(number, text, out, why);
	if (!unit_bytes(unit))
		return error_set(why, -EINVAL, "\"%.80s\" has an unknown unit.\n" AMOUNT_HINT,
				 text);

	double bytes = number * (double)unit_bytes(unit);
	if (bytes > (double)AMOUNT_MAX)
		return error_set(why, -EINVAL, "\"%.80s\" is more than 1024T.\n" AMOUNT_HINT, text);
	if (!*unit && number > 0 && bytes < (double)MIB)
		return error_set(why, -EINVAL, "\"%.80s\" has no unit.\n" AMOUNT_HINT, text);
	out->bytes = (uint64_t)bytes;
	return 0;
}

char *amount_format(struct amount amount, char out[VALUE_TEXT_BYTES])
{
	if (amount.millionths) {
		snprintf(out, VALUE_TEXT_BYTES, "%g%%",
			 amount.millionths * 100.0 / WHOLE_IN_MILLIONTHS);
		return out;
	}
	uint64_t count = amount.bytes;
	size_t steps = 0;
	for (; count && count % KIB == 0 && units[steps]; steps++)
		count /= KIB;
	if (count)
		snprintf(out, VALUE_TEXT_BYTES, "%" PRIu64 "%c", count,
			 steps ? units[steps - 1] : 'B');
	else
		snprintf(out, VALUE_TEXT_BYTES, "0");
	return out;
}

uint64_t amount_bytes(struct amount amount, uint64_t memory_bytes)
{
	double share = (double)memory_bytes * amount.millionths / WHOLE_IN_MILLIONTHS;
	return amount.millionths ? (uint64_t)share / PAGE_BYTES * PAGE_BYTES : amount.bytes;
}

/* Rewrites an IPv6 address in its shortest form. An interface's name after '%' keeps its case. */
static bool canonical_ipv6(const char *text, size_t length, char out[HOST_MAX + 1])
{
	char address[INET6_ADDRSTRLEN];
	struct in6_addr binary;
	size_t digits = min_u64(strcspn(text, "%"), length), zone = length - digits;
	if (!copy_lower(address, sizeof(address), text, digits) ||
	    inet_pton(AF_INET6, address, &binary) != 1 || zone == 1 || zone > 16)
		return false;
	inet_ntop(AF_INET6, &binary, address, sizeof(address));
	snprintf(out, HOST_MAX + 1, "%s%.*s", address, (int)zone, text + digits);
	return made_of(out, NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZ:%");
}

static bool canonical_host(const char *text, size_t length, char out[HOST_MAX + 1])
{
	struct in_addr binary;
	if (memchr(text, ':', length))
		return canonical_ipv6(text, length, out);
	if (!copy_lower(out, HOST_MAX + 1, text, length) || !made_of(out, NAME_CHARACTERS))
		return false;
	if (made_of(out, DIGITS "."))
		return inet_pton(AF_INET, out, &binary) == 1;
	return !strchr(".-", out[0]) && !strstr(out, "..");
}

static int port_parse(const char *text, uint16_t *out, struct error *why)
{
	unsigned long port = made_of(text, DIGITS) ? strtoul(text, NULL, 10) : 0;
	if (!port || port > UINT16_MAX)
		return error_set(why, -EINVAL,
				 "\"%.80s\" is not a port.\n"
				 "Write a number from 1 to 65535, or leave it out for %d.",
				 text, NET_DEFAULT_PORT);
	*out = (uint16_t)port;
	return 0;
}

int host_port_parse(const char *text, struct host_port *out, struct error *why)
{
	*out = (struct host_port){ 0 };
	const char *host = text, *colon = strchr(text, ':');
	size_t length = strlen(text);
	const char *rest = text + length;
	if (text[0] == '[' && strchr(text, ']')) {
		length = strcspn(++host, "]");
		rest = host + length + 1;
	} else if (colon && !strchr(colon + 1, ':')) {
		length = (size_t)(colon - text);
		rest = colon;
	}
	if (!canonical_host(host, length, out->host) || (*rest && *rest != ':'))
		return error_set(why, -EINVAL, "\"%.300s\" is not an address.\n" HOST_PORT_HINT,
				 text);
	return *rest ? port_parse(rest + 1, &out->port, why) : 0;
}

char *host_port_format(const struct host_port *endpoint, char out[VALUE_TEXT_BYTES])
{
	snprintf(out, VALUE_TEXT_BYTES, strchr(endpoint->host, ':') ? "[%s]:%u" : "%s:%u",
		 endpoint->host, endpoint->port);
	return out;
}

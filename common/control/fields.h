/* common/control/fields.h: takes members out of a daemon's JSON. One that is missing or of the wrong
 * type is 0 or empty, so that a daemon of another release can still be read. */
#pragma once

#include <jansson.h>
#include <limits.h>

#include "base/text.h"
#include "base/util.h"
#include "tools/cli/format.h"

struct words {
	char text[PATH_MAX];
};

static inline struct words words_of(const json_t *string)
{
	struct words escaped;
	text_escape(escaped.text, sizeof(escaped.text), json_string_value(string) ?: "");
	return escaped;
}

static inline struct words words(const json_t *object, const char *name)
{
	return words_of(json_object_get(object, name));
}

static inline double number(const json_t *object, const char *name)
{
	return json_number_value(json_object_get(object, name));
}

static inline double number_in(const json_t *object, const char *group, const char *name)
{
	return number(json_object_get(object, group), name);
}

static inline struct figure pages_as_bytes(const json_t *object, const char *name)
{
	return format_bytes(number(object, name) * (double)PAGE_BYTES);
}

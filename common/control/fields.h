/* common/control/fields.h: reads and adds the members of JSON objects. They come from a socket, so
 * one may be missing or of the wrong type: it then reads as 0, false or empty. */
#pragma once

#include <jansson.h>
#include <limits.h>
#include <stdbool.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"

/* Anybody's text, escaped for a terminal. It is a value, so it can stand in a printf call. */
struct printable {
	char text[4 * PATH_MAX];
};

static inline struct printable printable(const char *text)
{
	struct printable escaped;
	text_escape(escaped.text, sizeof(escaped.text), text);
	return escaped;
}

#define field_string(object, name) json_string_value(json_object_get(object, name)) /* or NULL */
#define field_text(object, name) (field_string(object, name) ?: "")
#define field_printable(object, name) printable(field_text(object, name))
#define field_is(object, name, text) (!strcmp(field_text(object, name), text))
#define field_number(object, name) json_number_value(json_object_get(object, name))
#define field_integer(object, name) json_integer_value(json_object_get(object, name))
#define field_flag(object, name) json_is_true(json_object_get(object, name))
#define field_in_group(object, group, name) field_number(json_object_get(object, group), name)

/* These take the value. After any failure the container is NULL, and later values are discarded. */
static inline void field_set(json_t **object, const char *name, json_t *value)
{
	if (json_object_set_new(*object, name, value)) {
		json_decref(*object);
		*object = NULL;
	}
}

static inline void field_append(json_t **array, json_t *value)
{
	if (json_array_append_new(*array, value)) {
		json_decref(*array);
		*array = NULL;
	}
}

static inline void field_set_count(json_t **object, const char *name, uint64_t count)
{
	field_set(object, name, json_integer((json_int_t)min_u64(count, INT64_MAX)));
}

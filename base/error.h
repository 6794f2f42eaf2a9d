/* base/error.h: a failure in words. The code that knows the cause writes the cause, a newline and
 * the fix; the top level prints it once. */
#pragma once

struct error {
	char text[1024];
};

__attribute__((format(printf, 2, 3))) void error_write(struct error *why, const char *format, ...);

/* Writes the message and yields `code`, a negative errno value, read before anything can change
 * errno. */
#define error_set(why, code, ...) \
	({ \
		int error_code_ = (code); \
		error_write(why, __VA_ARGS__); \
		error_code_; \
	})

/* tools/cli/progress.h: what a long command says while it runs: on standard error, or in the system
 * log once it has left the terminal. Control characters are escaped.
 * Threads: any. */
#pragma once

#include <jansson.h>

void progress_to_log(void);

__attribute__((format(printf, 1, 2))) void progress_note(const char *format, ...);

/* On a terminal each replaces the one before, and NULL removes the last. Elsewhere it is a line. */
void progress_show(const char *text);

/* A file that was left out. The first FAILURES_SHOWN are shown and kept, and the rest counted. */
enum { FAILURES_SHOWN = 20 };
void progress_failure(const char *path, const char *cause);
unsigned long progress_failures(void);
json_t *progress_failures_json(void); /* [{"path", "error"}, ...], for the caller to own */

/* A string of any bytes, with \xNN for those that JSON cannot hold. */
json_t *json_text(const char *text);

/* Prints the value on standard output, and lets go of it. */
void json_print(json_t *value);

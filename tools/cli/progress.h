/* tools/cli/progress.h: what a long command says while it runs: on standard error, or in the system
 * log once it has left the terminal. Control characters are escaped. Threads: any. */
#pragma once

#include <jansson.h>

void remarks_go_to_log(void);

__attribute__((format(printf, 1, 2))) void remark(const char *format, ...);

/* On a terminal each replaces the one before, and NULL removes the last. Elsewhere it is a line. */
void remark_progress(const char *text);

/* A file that was left out. The first REMARKED_MAX are shown and kept, and the rest counted. */
enum { REMARKED_MAX = 20 };
void remark_failure(const char *path, const char *cause);
unsigned long remarked_failures(void);
json_t *remarked_failures_json(void); /* [{"path", "error"}, ...], for the caller to own */

/* A string of any bytes, with \xNN for those that JSON cannot hold. */
json_t *json_text(const char *text);

/* Prints the value on standard output, and lets go of it. */
void json_print(json_t *value);

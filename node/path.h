/* node/path.h: compares paths however they were spelt. */
#pragma once

#include <limits.h>
#include <stdbool.h>

/* Makes `path` absolute, without symbolic links, dots or spare slashes. What does not exist is
 * kept as it was written. It does not look inside the last name, which may be a dead mount. */
void path_resolve(const char *path, char out[PATH_MAX]);

/* Whether `path` is `directory` or lies below it. Both are resolved. */
bool path_within(const char *path, const char *directory);

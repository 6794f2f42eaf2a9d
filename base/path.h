/* base/path.h: compares paths however they were spelt, and names open files. */
#pragma once

#include <limits.h>
#include <stdbool.h>

/* Makes `path` absolute, without symbolic links, dots or spare slashes. What does not exist is
 * kept as it was written. It does not look inside the last name, which may be a dead mount. */
void path_resolve(const char *path, char out[PATH_MAX]);

/* Whether `path` is `directory` or lies below it. Both are resolved. */
bool path_within(const char *path, const char *directory);

/* A path to an open file, for the calls that do not take an O_PATH descriptor. */
struct fd_path {
	char text[32];
};

struct fd_path path_of_fd(int fd);

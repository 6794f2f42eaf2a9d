#include "base/path.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static void step(char out[PATH_MAX], const char *name, size_t length)
{
	if (length == 1 && name[0] == '.')
		return;
	if (length == 2 && name[0] == '.' && name[1] == '.') {
		char *slash = strrchr(out, '/');
		slash[slash == out] = '\0';
		return;
	}
	char real[PATH_MAX];
	size_t used = strlen(out);
	snprintf(out + used, PATH_MAX - used, "%s%.*s", used > 1 ? "/" : "", (int)length, name);
	if (realpath(out, real))
		snprintf(out, PATH_MAX, "%s", real);
}

void path_resolve(const char *path, char out[PATH_MAX])
{
	if (path[0] == '/') {
		snprintf(out, PATH_MAX, "/");
	} else if (!getcwd(out, PATH_MAX)) {
		snprintf(out, PATH_MAX, "%s", path);
		return;
	}
	while (*(path += strspn(path, "/"))) {
		size_t length = strcspn(path, "/");
		step(out, path, length);
		path += length;
	}
}

bool path_within(const char *path, const char *directory)
{
	size_t length = strcmp(directory, "/") != 0 ? strlen(directory) : 0;
	return !strncmp(path, directory, length) && (!path[length] || path[length] == '/');
}

struct fd_path path_of_fd(int fd)
{
	struct fd_path path;
	snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
	return path;
}

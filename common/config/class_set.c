#include "common/config/class_set.h"

#include <errno.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

int class_set_add_path(struct class_set *set, unsigned rule, const char *glob)
{
	struct class_path *paths = reallocarray(set->paths, set->path_count + 1, sizeof(*paths));
	if (!paths)
		return -ENOMEM;
	set->paths = paths;
	paths[set->path_count] = (struct class_path){ strdup(glob), rule };
	if (!paths[set->path_count].glob)
		return -ENOMEM;
	set->path_count++;
	return 0;
}

void class_paths_free(struct class_path *paths, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		free(paths[i].glob);
	free(paths);
}

void class_set_free(struct class_set *set)
{
	class_paths_free(set->paths, set->path_count);
	*set = (struct class_set){ 0 };
}

bool class_glob_matches(const char *glob, const char *path)
{
	if (!fnmatch(glob, path, FNM_LEADING_DIR))
		return true;

	/* As in other tools, two stars and a slash may also stand for no directory at all. */
	char shorter[PATH_MAX];
	size_t used = 0;
	if (!strstr(glob, "**/") || strlen(glob) >= sizeof(shorter))
		return false;
	for (const char *at = glob; *at; at++) {
		if ((at == glob || at[-1] == '/') && !strncmp(at, "**/", 3))
			at += 2;
		else
			shorter[used++] = *at;
	}
	shorter[used] = '\0';
	return !fnmatch(shorter, path, FNM_LEADING_DIR);
}

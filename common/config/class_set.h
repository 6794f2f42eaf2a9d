/* common/config/class_set.h: the classes of a mount, and the paths that put a file in each. */
#pragma once

#include "cache/policy/rules.h"

/* A glob, and the position of its class among the rules. One that starts with a slash is matched
 * against the path with the mount point before it. */
struct class_path {
	char *glob;
	unsigned rule;
};

/* Rules, and their paths in the order in which they are tried.
 * Ownership: it starts as zeros, and owns the globs. */
struct class_set {
	struct class_rule rules[CLASSES_MAX];
	unsigned rule_count;
	struct class_path *paths;
	unsigned path_count;
};

int class_set_add_path(struct class_set *set, unsigned rule, const char *glob); /* or -ENOMEM */
void class_set_free(struct class_set *set);
void class_paths_free(struct class_path *paths, unsigned count);

/* Wildcards match slashes too, and a glob that matches a directory matches all that is below. */
bool class_glob_matches(const char *glob, const char *path);

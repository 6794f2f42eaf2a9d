/* fs/classifier.h: says which class a file is in, from its path.
 * Threads: any, but only one may set the rules. Its lock comes before the inode table's. */
#pragma once

#include <pthread.h>

#include "base/queue.h"
#include "cache/classes.h"

struct fs;
struct inode;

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

/* Wildcards match slashes too, and a glob that matches a directory matches all that is below. */
bool class_glob_matches(const char *glob, const char *path);

struct classifier {
	pthread_mutex_t lock;
	atomic_bool used;	  /* it has had a path */
	struct class_path *paths; /* here `rule` is the borrower's number */
	unsigned path_count;
	struct queue nodes; /* the setter's: files still to be looked at again */
};

void classifier_init(struct classifier *classifier);
void classifier_destroy(struct classifier *classifier);

/* Gives the borrower the rules, and takes over the paths, which leaves the set with none. Every
 * file that the kernel knows is then put in its new class. It may come before fs_start. */
void fs_set_classes(struct fs *fs, struct borrower *borrower, struct class_set *set);

/* Called as a regular file is opened. */
void classifier_place(struct inode *inode);

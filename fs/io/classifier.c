#include "fs/io/classifier.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/queue.h"
#include "cache/borrower/classes.h"
#include "fs/coherence/file_state.h"

struct classifier {
	pthread_mutex_t lock;
	atomic_bool used;	  /* it has had a path */
	struct class_path *paths; /* here `rule` is the borrower's number */
	unsigned path_count;
	struct queue nodes; /* the setter's: files still to be looked at again */
};

struct classifier *classifier_create(void)
{
	struct classifier *classifier = calloc(1, sizeof(*classifier));
	if (!classifier)
		return NULL;
	pthread_mutex_init(&classifier->lock, NULL);
	queue_init(&classifier->nodes, sizeof(uint64_t));
	return classifier;
}

void classifier_destroy(struct classifier *classifier)
{
	if (classifier)
		class_paths_free(classifier->paths, classifier->path_count);
	free(classifier);
}

/* A file that has no name, or one too long, stays in the class that it was in. */
void classifier_assign(struct inode *inode)
{
	struct fs *fs = inode->fs;
	struct classifier *classifier = fs->classifier;
	if (!classifier->used)
		return;
	char whole[2 * PATH_MAX];
	char *below = whole + snprintf(whole, PATH_MAX, "%.*s/", PATH_MAX - 2, fs->mountpoint);
	if (!inode_path(inode, below, PATH_MAX))
		return;

	pthread_mutex_lock(&classifier->lock);
	const struct class_path *at = classifier->paths,
				*end = at ? at + classifier->path_count : at;
	while (at != end && !class_glob_matches(at->glob, at->glob[0] == '/' ? whole : below))
		at++;
	borrower_classify(fs->borrower, inode->state->file, at != end ? at->rule : 0);
	pthread_mutex_unlock(&classifier->lock);
}

static void list_if_cached(struct inode *inode)
{
	uint64_t node = inode_node(inode);
	if (inode->state)
		queue_push(&inode->fs->classifier->nodes, &node);
}

static void reassign_all(struct fs *fs)
{
	uint64_t node;
	inodes_visit(fs, list_if_cached);
	while (queue_take(&fs->classifier->nodes, &node, 1)) {
		struct inode *inode = inode_hold_node(fs, node);
		if (inode)
			classifier_assign(inode);
		inode_put(inode);
	}
	queue_clear(&fs->classifier->nodes);
}

static bool has_these_paths(const struct classifier *classifier, const struct class_set *set)
{
	bool same = classifier->path_count == set->path_count;
	for (unsigned i = 0; same && i < set->path_count; i++)
		same = classifier->paths[i].rule == set->paths[i].rule &&
		       !strcmp(classifier->paths[i].glob, set->paths[i].glob);
	return same;
}

void fs_set_classes(struct fs *fs, struct borrower *borrower, struct class_set *set)
{
	struct classifier *classifier = fs->classifier;
	uint8_t numbers[CLASSES_MAX];
	pthread_mutex_lock(&classifier->lock);
	borrower_set_classes(borrower, set->rules, set->rule_count, numbers);
	for (unsigned i = 0; i < set->path_count; i++)
		set->paths[i].rule = numbers[set->paths[i].rule];
	bool same = has_these_paths(classifier, set);
	class_paths_free(classifier->paths, classifier->path_count);
	classifier->paths = set->paths;
	classifier->path_count = set->path_count;
	classifier->used |= set->path_count != 0;
	set->paths = NULL;
	set->path_count = 0;
	pthread_mutex_unlock(&classifier->lock);
	if (!same)
		reassign_all(fs);
}

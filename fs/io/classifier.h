/* fs/io/classifier.h: says which class a file is in, from its path.
 * Threads: any, but only one may set the rules. Its lock comes before the inode table's. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/queue.h"
#include "common/config/class_set.h"

struct fs;
struct inode;

struct classifier {
	pthread_mutex_t lock;
	atomic_bool used;	  /* it has had a path */
	struct class_path *paths; /* here `rule` is the borrower's number */
	unsigned path_count;
	struct queue nodes; /* the setter's: files still to be looked at again */
};

void classifier_init(struct classifier *classifier);
void classifier_destroy(struct classifier *classifier);

/* Called as a regular file is opened. */
void classifier_assign(struct inode *inode);

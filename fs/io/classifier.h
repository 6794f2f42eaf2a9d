/* fs/io/classifier.h: says which class a file is in, from its path.
 * Threads: any, but only one may set the rules. */
#pragma once

#include "fs/state.h"

struct classifier *classifier_create(void);		/* NULL without memory */
void classifier_destroy(struct classifier *classifier); /* accepts NULL */

/* Called as a regular file is opened. */
void classifier_assign(struct inode *inode);

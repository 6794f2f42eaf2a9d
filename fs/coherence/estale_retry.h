/* fs/coherence/estale_retry.h: what a thread was last refused, which bears on its next request.
 *
 * A path that the kernel has cached may lead to the wrong file. Answering -ESTALE makes it look the
 * path up again and repeat the request, but only once: a second -ESTALE reaches the program. So a
 * thread that is sent back is remembered, and its retry is served whatever has changed. The kernel
 * may itself refuse that retry unseen, so it counts only for the file that was refused or that the
 * thread has just looked up.
 *
 * An open also uses up its one retry if its permission check meets -ESTALE, and goes on with that
 * retry after a failed lookup. A stat looks the same, so then a retry is only suspected, for a
 * second. Meanwhile the kernel may keep no name, and the thread's lookups check their path: so
 * whichever open is taken for the retry has itself just found its file.
 *
 * A lookup that fails makes the kernel drop the name for everyone, with any working directory or
 * mount below it. So one caller's refusal is put off to the request that must follow the lookup.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/inode/inode.h"

struct estale_retries *estale_retries_create(void);	     /* NULL without memory */
void estale_retries_destroy(struct estale_retries *retries); /* accepts NULL */

/* After -ESTALE the kernel looks a path up again, which NFS must not answer from its cache. */
bool estale_retry_is_recent(struct fs *fs);

/* Its open of the node is being refused with -ESTALE; or with node 0 some other request, so that a
 * retry is only suspected. False without memory. */
bool estale_retry_expect(struct fs *fs, pid_t thread, uint64_t node);

/* The thread's lookup has found a node, or with 0 has failed: then its retry is only suspected. */
void estale_retry_found(struct fs *fs, pid_t thread, uint64_t node);

/* Call it before a lookup in `parent`. One that is no retry may have come through directories that
 * the kernel had cached, and if those have moved, the caller's is no longer suspected. */
void estale_retry_check_path(struct inode *parent);

bool estale_retry_is_expected(struct fs *fs, pid_t thread); /* or suspected */
bool estale_retry_any_suspected(struct fs *fs);
bool estale_retry_matches(struct fs *fs, pid_t thread, uint64_t node);
void estale_retry_end(struct fs *fs, pid_t thread);

/* Closes the inode's retry_anchor, unless another thread's retry has yet to open it. */
void estale_retry_release(struct inode *inode);

/* The caller's next request about the inode is to fail so. False without memory. */
bool estale_retry_defer_refusal(struct inode *inode, int err);
int estale_retry_take_refusal(struct inode *inode); /* or 0 */

/* With O_PATH no request need follow, so from then on that user must be able to look it up. */
int estale_retry_check_refused(struct inode *inode);

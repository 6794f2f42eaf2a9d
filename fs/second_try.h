/* fs/second_try.h: tells an open that the kernel is repeating from a new one.
 *
 * A path that the kernel has cached may lead to the wrong file. Answering -ESTALE makes it look the
 * path up again and repeat the request, but only once: a second -ESTALE reaches the program. So a
 * thread that is sent back is remembered, and its second try is served whatever has changed.
 * The kernel may itself refuse that try unseen, so it counts only for the file that was refused or
 * that the thread has just looked up.
 *
 * An open also uses up its one retry if its permission check meets -ESTALE, and goes on with that
 * retry after a failed lookup. A stat looks the same, so then a second try is only suspected, for a
 * second. Meanwhile the kernel may keep no name, and the thread's lookups check their path: so
 * whichever open is taken for the second try has itself just found its file.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/state.h"

void second_try_expect(struct fs *fs, pid_t thread, uint64_t node); /* its open is refused */
void second_try_suspect(struct fs *fs, pid_t thread); /* some other request of its is */

/* The thread's lookup has found a node, or has failed: then its second try is only suspected. */
void second_try_found(struct fs *fs, pid_t thread, uint64_t node);
void second_try_missed(struct fs *fs, pid_t thread);

/* Call it before a lookup in `parent`. One that is no second try may have come through directories
 * that the kernel had cached, and if those have moved, the caller's is no longer suspected. */
void second_try_check_path(struct inode *parent);

bool second_try_expected(struct fs *fs, pid_t thread); /* or suspected */
bool second_try_any_suspected(const struct fs *fs);
bool second_try_is(struct fs *fs, pid_t thread, uint64_t node);
void second_try_end(struct fs *fs, pid_t thread);

/* Closes the inode's lease, unless another thread's second try has yet to open it. */
void second_try_release(struct inode *inode);

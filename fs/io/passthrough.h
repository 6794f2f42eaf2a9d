/* fs/io/passthrough.h: has the kernel read a file from the store by itself.
 *
 * The kernel fails an open with EIO unless all of an inode's handles pass through, to one backing
 * id, or none does. So they are counted here, from before the reply until RELEASE, and a later
 * opener joins whichever kind there is. One that writes is served by lendfs, and only its mappings
 * pass.
 *
 * The kernel opens the store's file for each of them as whoever registered the id. A local store
 * takes no notice of that. A server does, so there another user is given a new inode instead.
 * Threads: any. */
#pragma once

#include "fs/io/handle.h"

/* Whether a new handle could be the first to pass through. */
bool passthrough_is_possible(const struct handle *handle);

/* Counts a regular file's new handle, which was opened with the flags `asked`. It passes through if
 * the file's others do, or if that is `wanted` and can be done. Fails with -ESTALE, unless the open
 * is a retry, to have the kernel look the file up again. */
int passthrough_join(struct handle *handle, int asked, bool wanted, bool retried);

void passthrough_leave(struct handle *handle); /* may block */

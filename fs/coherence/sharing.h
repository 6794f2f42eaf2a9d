/* fs/coherence/sharing.h: tells the borrower under which key, if any, a file's pages are shared
 * with other nodes, as fs/policy/coherence.h decides. The key covers the stamp, so a changed file
 * is a different one to the pool. Pages may be fetched under a stamp at any time, but are put only
 * once it has settled (fs/policy/racy_stamp.h). A change through the mount stops the sharing until
 * a later open finds the new stamp settled. On a private mount nothing here does anything.
 * Threads: any, with no lock held. The inode must be held. */
#pragma once

#include "fs/coherence/file_state.h"

/* The file has been opened, and its stamp compared. The work is left to its first read. */
void sharing_opened(struct file_state *state);

/* Call it before fetching the bytes of a READ. It may wait briefly for the stamp to settle. */
void sharing_prepare(struct file_state *state);

/* Shares an open file now. Returns how long until its pages can be put, after which it is to be
 * called again; or 0 if they can, or never will. */
uint64_t sharing_start(struct file_state *state);

/* Whether what is read from the store now might be put under a shared name. */
static inline bool sharing_puts(const struct file_state *state)
{
	return state->coherence.sharing == SHARING_SETTLED;
}

/* Keeps bytes that were just read from `fd` out of the pool, unless the stamp is still the same.
 * Their range guard must be open. */
void sharing_confirm(struct file_state *state, int fd, struct span span);

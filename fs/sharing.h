/* fs/sharing.h: tells the borrower under which name, if any, a file's pages are shared with other
 * nodes. The name holds the stamp, so a changed file is a different one to the pool. Pages may be
 * fetched under it at once, but put only when the stamp has settled, and is still the same after
 * they were read. On a private mount nothing here does anything.
 * Threads: any, with no lock held unless it says so. The inode must be held. */
#pragma once

#include "fs/content.h"

/* The file has been opened, and its stamp compared. The work is left to its first read. */
void sharing_opened(struct content *content);

/* Call it before fetching the bytes of a READ. It may wait briefly for the stamp to settle. */
void sharing_prepare(struct content *content);

/* Shares an open file now. Returns how long until its pages can be put, after which it is to be
 * called again; or 0 if they can, or never will. */
uint64_t sharing_start(struct content *content);

void sharing_sleep(uint64_t ns); /* for a stamp to settle: never less */

/* Under the content's lock. */
uint64_t sharing_settles_at(const struct content *content); /* only in a volume */
void sharing_note_stamp(struct content *content);	    /* it has a new one */
void sharing_note_change(struct content *content); /* one is about to be made through the mount */

/* Whether the stamp may be waited for, which it counts. A file that keeps changing is waited for
 * once a second. Under the content's lock. */
bool sharing_may_wait(struct content *content);

/* The borrower has had some pages invalidated, which ended the sharing. Under any lock. */
void sharing_note_invalidation(struct content *content);

/* Whether what is read from the store now might be put under a shared name. */
static inline bool sharing_puts(const struct content *content)
{
	return content->shared.settled;
}

/* Keeps bytes [start, end), which were just read from `fd`, out of the pool unless the stamp is
 * still the same. Their ticket must be out. */
void sharing_confirm(struct content *content, int fd, uint64_t start, uint64_t end);

/* fs/coherence/exposure.h: a file is exposed while a program on this mount may be changing it
 * unseen, by a mapping that was passed through. Such a mapping outlives its handle, and need not
 * move the stamp. So nothing of an exposed file is taken from a cache, or put in one.
 * Threads: any. */
#pragma once

#include "fs/coherence/file_state.h"

static inline bool file_is_exposed(const struct file_state *state)
{
	return state->coherence.exposed;
}

/* Under the file's lock. */
void exposure_begin(struct file_state *state);

/* Ends it if the store proves that no one has the file open for writing. Call it before an open,
 * which may itself be a writer. Otherwise it ends when the kernel forgets the file. */
void exposure_review(struct inode *inode);

/* For an open that has met a lease. Returns once that is gone, if it was a review's. */
void exposure_await_review(struct inode *inode);

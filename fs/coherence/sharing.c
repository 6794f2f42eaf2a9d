#include "fs/coherence/sharing.h"

#include "cache/borrower/volume.h"
#include "fs/coherence/volume_key.h"

void sharing_opened(struct file_state *state)
{
	if (!state->inode->fs->volume)
		return;
	pthread_mutex_lock(&state->lock);
	coherence_opened(&state->coherence, clocks_now());
	pthread_mutex_unlock(&state->lock);
}

/* Brings the borrower up to date, and returns the time left. `stamp` is the one concerned. */
static uint64_t review(struct file_state *state, struct file_stamp *stamp)
{
	struct fs *fs = state->inode->fs;
	struct coherence *coherence = &state->coherence;
	pthread_mutex_lock(&state->lock);
	*stamp = coherence->stamp;
	bool linked = state->linked, wanted = stamp->size && !coherence->changed;
	pthread_mutex_unlock(&state->lock);

	struct volume_key key;
	bool named = wanted && volume_key_of(state->inode, stamp, linked, &key);

	pthread_mutex_lock(&state->lock);
	uint64_t left = 0;
	if (!wanted && stamp->size && !coherence->changed) {
		left = MILLISECOND; /* an open has just found it settled */
	} else if (coherence_review(coherence, *stamp, named, clocks_now(), &left)) {
		file_state_apply_effects(state); /* first, since an invalidation ends the sharing */
		if (!borrower_share(fs->borrower, state->file, key.bytes, sizeof(key.bytes),
				    stamp->size, !left))
			coherence->review_due = true;
	}
	file_state_unlock(state);
	return left;
}

void sharing_prepare(struct file_state *state)
{
	if (!state->coherence.review_due)
		return;
	struct file_stamp stamp;
	uint64_t left = review(state, &stamp);
	if (!left || !state->coherence.review_due ||
	    !racy_stamp_is_worth_waiting(store_clock(state->inode->store), stamp.ctime_ns,
					 stamp.size, left, clock_now(), clock_today()))
		return;
	pthread_mutex_lock(&state->lock);
	bool waits = coherence_may_wait(&state->coherence, clock_now());
	pthread_mutex_unlock(&state->lock);
	if (!waits)
		return;
	thread_sleep(left); /* only time settles a stamp */
	review(state, &stamp);
}

uint64_t sharing_start(struct file_state *state)
{
	if (!state->inode->fs->volume)
		return 0;
	sharing_opened(state);
	return review(state, &(struct file_stamp){ 0 });
}

void sharing_confirm(struct file_state *state, int fd, struct span span)
{
	struct stat_snapshot snapshot;
	if (inode_is_remote(state->inode))
		thread_will_sleep();
	if (backing_stat(fd, "", FROM_SERVER, &snapshot))
		file_state_invalidate(state, span);
	else
		file_state_observe(state->inode, &snapshot);
}

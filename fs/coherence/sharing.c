#include "fs/coherence/sharing.h"

#include "cache/borrower/volume.h"
#include "fs/coherence/volume_key.h"
#include "fs/state.h"

void sharing_opened(struct file_state *content)
{
	if (!content->inode->fs->volume)
		return;
	pthread_mutex_lock(&content->lock);
	coherence_opened(&content->state, moment_now());
	pthread_mutex_unlock(&content->lock);
}

/* Brings the borrower up to date, and returns the time left. `stamp` is the one that it concerns.
 */
static uint64_t review(struct file_state *content, struct file_stamp *stamp)
{
	struct fs *fs = content->inode->fs;
	struct coherence *state = &content->state;
	pthread_mutex_lock(&content->lock);
	*stamp = state->stamp;
	bool linked = content->linked, wanted = stamp->size && !state->changed;
	pthread_mutex_unlock(&content->lock);

	struct file_identity identity;
	bool named =
		wanted && naming_identify(fs->volume, content->inode, stamp, linked, &identity);

	pthread_mutex_lock(&content->lock);
	uint64_t left = 0;
	if (!wanted && stamp->size && !state->changed) {
		left = MILLISECOND; /* an open has just found it settled */
	} else if (coherence_review(state, *stamp, named, moment_now(), &left)) {
		content_carry_out(content); /* first, since an invalidation ends the sharing */
		if (!borrower_share(fs->borrower, content->file, identity.bytes,
				    sizeof(identity.bytes), stamp->size, !left))
			state->review_due = true;
	}
	content_unlock(content);
	return left;
}

void sharing_sleep(uint64_t ns)
{
	struct timespec pause = clock_timespec(ns);
	thread_will_sleep();
	while (nanosleep(&pause, &pause) && errno == EINTR) {
	}
}

void sharing_prepare(struct file_state *content)
{
	if (!content->state.review_due)
		return;
	struct file_stamp stamp;
	uint64_t left = review(content, &stamp);
	if (!left || !content->state.review_due ||
	    !settling_is_worth_waiting(store_clock(content->inode->store), stamp.ctime_ns,
				       stamp.size, left, clock_now(), clock_today()))
		return;
	pthread_mutex_lock(&content->lock);
	bool waits = coherence_may_wait(&content->state, clock_now());
	pthread_mutex_unlock(&content->lock);
	if (!waits)
		return;
	sharing_sleep(left);
	review(content, &stamp);
}

uint64_t sharing_start(struct file_state *content)
{
	if (!content->inode->fs->volume)
		return 0;
	sharing_opened(content);
	return review(content, &(struct file_stamp){ 0 });
}

void sharing_confirm(struct file_state *content, int fd, struct span span)
{
	struct stat_snapshot snapshot;
	if (inode_is_remote(content->inode))
		thread_will_sleep();
	if (backing_look(fd, "", FROM_SERVER, &snapshot))
		content_invalidate(content, span);
	else
		content_observe(content->inode, &snapshot);
}

#include "fs/coherence/exposure.h"

#include <signal.h>

#include "fs/inode/resolve.h"

void exposure_begin(struct file_state *state)
{
	state->exposure.ever = true;
	if (file_is_exposed(state))
		return;
	coherence_expose(&state->coherence);
	file_state_apply_effects(state);
	borrower_change_begin(state->inode->fs->borrower, &state->exposure.guard, state->file, 0,
			      TO_THE_END);
}

/* A mapping keeps its file open, and a read lease is refused while any writer does. A store that
 * has no leases refuses them all, as NFS does without a delegation. */
static bool has_no_writer(int fd)
{
	/* Someone may break the lease meanwhile, and the usual signal for that is fatal. */
	bool leased = !fcntl(fd, F_SETSIG, SIGURG) && !fcntl(fd, F_SETLEASE, F_RDLCK);
	if (leased)
		fcntl(fd, F_SETLEASE, F_UNLCK);
	return leased;
}

void exposure_review(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (!state || !file_is_exposed(state) || inode->retired || state->passthrough.handles)
		return;
	struct descriptor *file;
	thread_will_sleep();
	if (resolve_open_again(inode, O_RDONLY | O_NONBLOCK, &file))
		return;

	pthread_mutex_lock(&state->lock); /* a lease asks no server */
	if (file_is_exposed(state) && !inode->retired && !state->passthrough.handles &&
	    has_no_writer(file->fd)) {
		coherence_cover(&state->coherence);
		file_state_apply_effects(state);
		borrower_change_end(inode->fs->borrower, &state->exposure.guard, NULL);
	}
	file_state_unlock(state);
	descriptor_put(file);
}

void exposure_await_review(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (!state)
		return;
	pthread_mutex_lock(&state->lock);
	pthread_mutex_unlock(&state->lock);
}

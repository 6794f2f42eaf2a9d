#include "fs/coherence/exposure.h"

#include <signal.h>

#include "fs/inode/resolve.h"

void exposure_begin(struct file_state *state)
{
	state->exposure.times++;
	if (file_is_exposed(state))
		return;
	coherence_expose(&state->coherence);
	file_state_apply_effects(state);
	borrower_change_begin(state->inode->fs->borrower, &state->exposure.guard, state->file, 0,
			      TO_THE_END);
}

/* A mapping keeps its file open, and a read lease is refused while any writer does. */
static bool has_no_writer(struct inode *inode)
{
	struct descriptor *file;
	thread_will_sleep();
	if (resolve_open_again(inode, O_RDONLY | O_NONBLOCK, &file))
		return false;
	/* Someone may break the lease meanwhile, and the usual signal for that is fatal. */
	bool leased = !fcntl(file->fd, F_SETSIG, SIGURG) && !fcntl(file->fd, F_SETLEASE, F_RDLCK);
	if (leased)
		fcntl(file->fd, F_SETLEASE, F_UNLCK);
	descriptor_put(file);
	return leased;
}

void exposure_review(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (!state || !file_is_exposed(state) || inode->retired)
		return;
	pthread_mutex_lock(&state->lock);
	uint64_t times = state->exposure.times;
	bool in_use = state->passthrough.handles;
	pthread_mutex_unlock(&state->lock);
	if (in_use || !has_no_writer(inode))
		return;

	pthread_mutex_lock(&state->lock);
	if (file_is_exposed(state) && state->exposure.times == times) {
		coherence_cover(&state->coherence);
		file_state_apply_effects(state);
		borrower_change_end(inode->fs->borrower, &state->exposure.guard, NULL);
	}
	file_state_unlock(state);
}

#include "fs/coherence/change.h"

#include "fs/coherence/sharing.h"

static void leave_to_others(struct file_state *state, bool may_wait)
{
	uint64_t cached = state->openers.was_read ? UINT64_MAX : state->openers.written_bytes;
	pthread_mutex_lock(&state->lock);
	uint64_t wait = coherence_leave(&state->coherence, may_wait && !state->deleted ? cached : 0,
					clocks_now());
	pthread_mutex_unlock(&state->lock);
	if (wait)
		thread_sleep(wait);
}

void change_writer_closed(struct file_state *state)
{
	leave_to_others(state, true);
}

static void begin(struct store_change *change, const struct stat_snapshot *before)
{
	struct file_state *state = change->state;
	struct stat_snapshot snapshot;
	pthread_mutex_lock(&state->lock);
	if (!before && coherence_wants_stat(&state->coherence)) {
		pthread_mutex_unlock(&state->lock);
		before = backing_stat(change->fd, "", FROM_SERVER, &snapshot) ? NULL : &snapshot;
		pthread_mutex_lock(&state->lock);
	}
	if (before)
		file_state_observe_locked(state, before, SEEN_IN_PASSING);
	coherence_change_begin(&state->coherence, &change->what);
	file_state_unlock(state);
}

int change_begin(struct store_change *change, struct inode *inode, int fd,
		 const struct stat_snapshot *before, bool resizes)
{
	*change = (struct store_change){ .fd = fd, .what.max_size = resizes ? UINT64_MAX : 0 };
	if (!S_ISREG(inode->type))
		return 0;

	struct stat_snapshot snapshot;
	if (!inode->state) {
		int err = before ? 0 : backing_stat(fd, "", FROM_SERVER, &snapshot);
		before = before ? before : &snapshot;
		if (!err)
			err = file_state_create(inode, before);
		if (err)
			return err;
	}
	change->state = inode->state;
	begin(change, before);
	return 0;
}

void change_begin_writing(struct store_change *change, struct file_state *state, int fd,
			  enum write_path path, uint64_t max_size)
{
	*change = (struct store_change){ state,
					 fd,
					 { .writes = true, .path = path, .max_size = max_size } };
	begin(change, NULL);
}

bool change_end(struct store_change *change, struct stat_snapshot *after)
{
	struct file_state *state = change->state;
	if (!state)
		return false;

	pthread_mutex_lock(&state->lock);
	bool stamps = coherence_change_end(&state->coherence, &change->what, clock_now());
	pthread_cond_broadcast(&state->progress);
	pthread_mutex_unlock(&state->lock);
	bool seen = stamps && change->fd >= 0 && !backing_stat(change->fd, "", FROM_SERVER, after);
	if (stamps)
		file_state_stamped(state, seen ? after : NULL);
	if (!change->what.writes) {
		openers_forget_reader(&state->openers); /* its rights may have changed */
		/* An open writer's close will wait. Once left early, there is nothing to keep. */
		leave_to_others(state, !state->openers.writers && !change->what.left_early);
	}
	return seen;
}

void change_await_abandoned(struct file_state *state)
{
	if (!state->inode->abandoned_changes)
		return;
	thread_will_sleep();
	pthread_mutex_lock(&state->lock);
	while (state->inode->abandoned_changes)
		pthread_cond_wait(&state->progress, &state->lock);
	pthread_mutex_unlock(&state->lock);
}

void change_abandoned_landed(struct inode *inode)
{
	inode->abandoned_changes--;
	struct file_state *state = inode->state;
	if (!state)
		return;
	pthread_mutex_lock(&state->lock);
	pthread_cond_broadcast(&state->progress);
	pthread_mutex_unlock(&state->lock);
}

void change_disown(struct inode *inode)
{
	inode_expire_attributes(inode);
	struct file_state *state = inode->state;
	if (!state)
		return;
	pthread_mutex_lock(&state->lock);
	coherence_distrust(&state->coherence, WHOLE_FILE);
	coherence_lose_size(&state->coherence);
	file_state_unlock(state);
}

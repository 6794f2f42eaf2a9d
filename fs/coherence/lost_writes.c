#include "fs/coherence/lost_writes.h"

#include "base/log.h"
#include "fs/coherence/file_state.h"

void lost_writes_record(struct file_state *state, int err)
{
	struct inode *inode = state->inode;
	pthread_mutex_lock(&state->lock);
	bool news = !state->losses.unreported || state->losses.last != err;
	state->losses.count++;
	state->losses.last = err;
	state->losses.unreported = true;
	coherence_distrust(&state->coherence, WHOLE_FILE); /* nothing says which writes they were */
	file_state_unlock(state);
	inode->fs->unreported_loss = err;

	char path[PATH_MAX];
	if (news)
		log_error("writes to %s/%s were lost: %s", inode->fs->mountpoint,
			  inode_path(inode, path, sizeof(path)) ? path : "(a deleted file)",
			  strerror(-err));
}

int lost_writes_at_close(struct file_state *state, const atomic_uint *seen)
{
	if (state->losses.count == *seen)
		return 0;
	pthread_mutex_lock(&state->lock);
	int err = state->losses.last;
	pthread_mutex_unlock(&state->lock);
	pagecache_await(state, 0);
	return err;
}

int lost_writes_at_sync(struct file_state *state, atomic_uint *seen)
{
	pthread_mutex_lock(&state->lock);
	unsigned count = state->losses.count;
	bool news = atomic_exchange(seen, count) != count || state->losses.unreported;
	int err = news ? state->losses.last : 0;
	state->losses.unreported = false;
	file_state_unlock(state);
	if (news)
		pagecache_await(state, 0);
	return err;
}

#include "fs/io/passthrough.h"

#include "fs/coherence/exposure.h"
#include "fs/fuse/backing_id.h"
#include "fs/inode/resolve.h"
#include "fs/io/syncfs.h"

bool passthrough_is_possible(const struct handle *handle)
{
	const struct inode *inode = handle->inode;
	const struct fs *fs = inode->fs;
	/* A file that has been open to both read and write is likely a database's, which would be
	 * left without the page cache if it came back meanwhile. */
	return fs->passes_through && fs->backing_ids < fs->backing_ids_most &&
	       !inode->store->refuses_passthrough && !inode->state->openers.was_mappable &&
	       inode->twin == TWIN_NONE;
}

/* Gives a descriptor to register, or NULL. The kernel would fail a later open with O_DIRECT unless
 * the store takes that flag, which it has been seen to if the file is exposed. */
static struct descriptor *file_to_register(struct handle *handle, bool exposed)
{
	struct descriptor *file;
	if (exposed ? handle_whichever(handle, &file) : handle_for_reading(handle, &file))
		return NULL;
	if (exposed || file->flags & O_DIRECT)
		return file;
	descriptor_put(file);
	return NULL;
}

/* Under the file's lock. */
static void register_file(struct inode *inode, const struct descriptor *file)
{
	int id = backing_id_open(inode->fs, file->fd);
	if (id == -ELOOP || id == -EPERM || id == -EOPNOTSUPP)
		inode->store->refuses_passthrough = true;
	if (id <= 0)
		return;
	inode->fs->backing_ids++;
	inode->state->passthrough.backing_id = id;
	inode->state->passthrough.registrant = creds_digest();
}

static bool is_stranger(const struct inode *inode)
{
	return inode_is_remote(inode) && inode->state->passthrough.registrant != creds_digest();
}

/* NFS refuses O_APPEND with O_DIRECT, and a mapping must not get round an append-only flag. */
static bool flags_would_misbehave(const struct handle *handle, int asked)
{
	return (handle->inode->store->traits.nfs && asked & O_APPEND && asked & O_DIRECT) ||
	       (handle->flags & (O_ACCMODE | O_APPEND)) == (O_RDWR | O_APPEND);
}

/* Under the file's lock. */
static void join_passing(struct handle *handle, bool stranger)
{
	struct file_state *state = handle->inode->state;
	state->passthrough.handles++;
	handle->backing_id = state->passthrough.backing_id;
	handle->reads_pass = !flags_write(handle->flags) && !stranger;
	if ((handle->flags & O_ACCMODE) == O_RDWR)
		exposure_begin(state);
}

/* Under the file's lock. Its twin's changes will not be seen here. */
static void retire(struct inode *inode, bool has_writers)
{
	struct file_state *state = inode->state;
	inode_retire(inode, has_writers || file_is_exposed(state) ? TWIN_WRITES : TWIN_READS);
	exposure_begin(state);
}

/* The file's names will be its twin's, and its handles' descriptors may be closed to make room. */
static void anchor_retired(struct inode *inode)
{
	struct descriptor *anchor;
	thread_will_sleep();
	if (resolve_open_again(inode, O_PATH, &anchor))
		return;
	if (descriptor_keep(anchor, &inode->anchor, RANK_KEPT))
		descriptor_keep(anchor, &inode->anchor, RANK_OPEN);
	descriptor_put(anchor);
}

int passthrough_join(struct handle *handle, int asked, bool wanted, bool retried)
{
	struct inode *inode = handle->inode;
	struct file_state *state = inode->state;
	struct passthrough *passthrough = &state->passthrough;
	if (!inode->fs->passes_through)
		return 0;
	if (inode->retired && !retried)
		return -ESTALE;
	bool misbehaves = flags_would_misbehave(handle, asked);

	pthread_mutex_lock(&state->lock);
	if (inode->twin == TWIN_WRITES && !state->exposure.ever)
		exposure_begin(state);
	/* Only the store's own page cache agrees with a mapping that was passed through. */
	bool exposed = file_is_exposed(state);
	struct descriptor *file = NULL;
	if ((wanted || exposed) && !misbehaves && !passthrough->others && !passthrough->handles) {
		pthread_mutex_unlock(&state->lock);
		file = file_to_register(handle, exposed);
		pthread_mutex_lock(&state->lock);
	}
	handle->passes_first = file && !passthrough->handles && !passthrough->others;
	if (handle->passes_first)
		register_file(inode, file);

	int err = 0;
	bool stranger = is_stranger(inode);
	if (!passthrough->backing_id) {
		passthrough->others++;
		handle->counted_apart = true;
	} else if ((stranger || misbehaves) && !retried) {
		retire(inode, state->openers.writers > flags_write(handle->flags));
		err = -ESTALE;
	} else if (misbehaves || (stranger && flags_write(handle->flags))) {
		err = -ETXTBSY; /* no name leads here, so there can be no new inode */
	} else {
		join_passing(handle, stranger);
	}
	exposed = file_is_exposed(state);
	file_state_unlock(state);
	descriptor_put(file);
	if (exposed)
		inode_expire_attributes(inode);
	if (err == -ESTALE)
		anchor_retired(inode);
	if (handle->backing_id && (handle->flags & O_ACCMODE) == O_RDWR)
		err = syncfs_note_exposed(inode);
	return err;
}

void passthrough_leave(struct handle *handle)
{
	struct file_state *state = handle->inode->state;
	struct passthrough *passthrough = &state->passthrough;
	if (!handle->backing_id && !handle->counted_apart)
		return;
	pthread_mutex_lock(&state->lock);
	passthrough->others -= handle->counted_apart;
	bool last = handle->backing_id && !--passthrough->handles;
	if (last)
		passthrough->backing_id = 0;
	pthread_mutex_unlock(&state->lock);
	if (!last)
		return;
	thread_will_sleep();
	backing_id_close(handle->inode->fs, handle->backing_id);
	handle->inode->fs->backing_ids--;
}

#include "fs/io/handle.h"

#include <stdlib.h>

#include "base/log.h"
#include "fs/inode/resolve.h"
#include "fs/io/readahead.h"
#include "fs/io/writeback.h"

/* An ordinary user's daemon cannot open a file again that its mode now forbids. */
static enum rank rank_for(const struct descriptor *descriptor)
{
	static const mode_t OWNER_READ_WRITE = S_IRUSR | S_IWUSR;
	struct stat found;
	bool irreplaceable = flags_write(descriptor->flags) && !creds_can_switch() &&
			     !fstat(descriptor->fd, &found) &&
			     (found.st_mode & OWNER_READ_WRITE) != OWNER_READ_WRITE;
	return irreplaceable ? RANK_KEPT : RANK_OPEN;
}

/* Under the inode table's lock. */
static void count_open_bytes(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (!state)
		return;
	uint64_t bytes = list_empty(&inode->handles) ? 0 : file_state_size(state);
	inode->fs->open_bytes += openers_set_bytes(&state->openers, bytes);
}

struct handle *handle_create(struct inode *inode, int flags, struct descriptor *descriptor)
{
	struct file_state *state = inode->state;
	if (state && flags_write(flags) && !writeback_prepare(state))
		return NULL;
	struct handle *handle = calloc(1, sizeof(*handle));
	if (!handle)
		return NULL;
	handle->inode = inode_hold(inode);
	handle->opener = creds_stored();
	handle->flags = flags;
	handle->uses = 1;
	handle->size_checked_at = clock_now();
	pthread_mutex_init(&handle->lock, NULL);
	thread_init_lock(&handle->watch.lock);
	if (state) {
		openers_add(&state->openers, flags);
		handle->losses_seen = lost_writes_count(&state->losses);
		borrower_opened(state->file);
	}
	if (descriptor) {
		descriptor->inode = state ? inode : NULL;
		struct descriptor **slot = descriptor->flags & O_PATH	  ? &handle->fds.located
					   : descriptor->flags & O_DIRECT ? &handle->fds.direct
									  : &handle->fds.plain;
		if (descriptor_keep(descriptor, slot, rank_for(descriptor)))
			descriptor_keep(descriptor, slot, RANK_OPEN);
	}
	handle->open_deferred = !descriptor || descriptor->flags & O_PATH;

	pthread_mutex_lock(&inode->fs->inodes->lock);
	list_append(&inode->handles, &handle->fds.link);
	count_open_bytes(inode);
	pthread_mutex_unlock(&inode->fs->inodes->lock);
	return handle;
}

static void destroy(struct handle *handle)
{
	struct fs *fs = handle->inode->fs;
	readahead_release(handle);
	descriptor_drop(fs->fd_cache, &handle->fds.located);
	descriptor_drop(fs->fd_cache, &handle->fds.plain);
	descriptor_drop(fs->fd_cache, &handle->fds.direct);
	free(handle->buffer);
	free(handle);
}

void handles_destroy(struct inode *inode)
{
	list_for_each (at, &inode->handles)
		destroy(container_of(at, struct handle, fds.link));
}

struct handle *handle_hold(struct handle *handle)
{
	handle->uses++;
	return handle;
}

static void end(struct work *work)
{
	struct handle *handle = container_of(work, struct handle, ending);
	struct inode *inode = handle->inode;
	if (inode_is_remote(inode) || (inode->state && inode->state->deleted))
		thread_will_sleep(); /* closing asks the server, or frees the file's blocks */
	else if (flags_write(handle->flags)) /* ext4 starts to write out a truncated file */
		inode->fs->hooks->may_block();
	destroy(handle);
	inode_put(inode);
}

void handle_put(struct handle *handle)
{
	if (handle && !--handle->uses)
		end(&handle->ending);
}

void handle_put_later(struct handle *handle)
{
	if (!--handle->uses)
		workqueue_add(handle->inode->fs->helpers, &handle->ending, end);
}

void handle_close(struct handle *handle)
{
	struct inode *inode = handle->inode;
	struct fs *fs = inode->fs;
	pthread_mutex_lock(&fs->inodes->lock);
	list_remove(&handle->fds.link);
	count_open_bytes(inode);
	bool last = list_empty(&inode->handles);
	bool nameless = !inode->names;
	pthread_mutex_unlock(&fs->inodes->lock);

	struct file_state *state = inode->state;
	if (state) {
		way_close(handle);
		borrower_closed(state->file);
		if (openers_remove(&state->openers, handle->flags))
			writeback_closed(state);
		if (last && (state->deleted || (nameless && inode_is_remote(inode))))
			writeback_discard(state);
	}
	handle_put(handle);
}

bool store_cache_is_in_use(const struct inode *inode)
{
	return inode->state && inode->state->coherence.exposed;
}

bool store_reads_bypass_cache(const struct inode *inode, int flags)
{
	/* A direct read first waits for dirty pages to reach the disk; on NFS, for the whole
	 * file's. */
	return S_ISREG(inode->type) && !writeback_is_pending(inode) &&
	       !store_cache_is_in_use(inode) && !(inode_is_remote(inode) && flags_write(flags));
}

void note_direct_refused(struct fs *fs)
{
	if (!atomic_exchange(&fs->warned_of_buffering, true))
		log_warning("the backing store refuses O_DIRECT, so reads pass through its cache");
}

static int use_or_open(struct handle *handle, struct descriptor **slot, int flags,
		       struct descriptor **out)
{
	struct inode *inode = handle->inode;
	*out = descriptor_use(inode->fs->fd_cache, slot);
	if (*out)
		return 0;

	thread_will_sleep();
	struct creds caller = creds_current();
	int err = creds_assume(handle->opener);
	if (!err)
		err = resolve_open_again(inode, flags & ~O_NOATIME, out);
	int lost = creds_assume(caller);
	if (err)
		return err;
	if (lost) {
		descriptor_put(*out);
		return lost;
	}
	if (flags & O_NOATIME)
		fcntl((*out)->fd, F_SETFL, flags); /* which only the owner may ask for */
	(*out)->inode = inode->state ? inode : NULL;
	descriptor_keep(*out, slot, RANK_OPEN);
	return 0;
}

int handle_plain(struct handle *handle, struct descriptor **out)
{
	return use_or_open(handle, &handle->fds.plain, handle->flags, out);
}

/* Opens none; may be NULL. */
static struct descriptor *any_descriptor(struct handle *handle)
{
	struct fd_cache *all = handle->inode->fs->fd_cache;
	struct descriptor *descriptor = descriptor_use(all, &handle->fds.plain);
	return descriptor ? descriptor : descriptor_use(all, &handle->fds.direct);
}

int handle_whichever(struct handle *handle, struct descriptor **out)
{
	*out = any_descriptor(handle);
	return *out ? 0 : handle_plain(handle, out);
}

int handle_for_reading(struct handle *handle, struct descriptor **out)
{
	if (!handle->direct_refused && store_reads_bypass_cache(handle->inode, handle->flags)) {
		int flags = O_RDONLY | O_DIRECT | (handle->flags & O_NOATIME);
		int err = use_or_open(handle, &handle->fds.direct, flags, out);
		if (!err)
			return 0;
		handle->direct_refused = err == -EINVAL || err == -EACCES;
		if (err == -EINVAL)
			note_direct_refused(handle->inode->fs);
	}

	int err = handle_plain(handle, out);
	if (err) {
		*out = any_descriptor(handle);
		return *out ? 0 : err;
	}
	/* Whatever the backing store read ahead would stay in its cache. */
	if (!store_cache_is_in_use(handle->inode) && !atomic_exchange(&(*out)->advised, true))
		posix_fadvise((*out)->fd, 0, 0, POSIX_FADV_RANDOM);
	return 0;
}

void handles_open_now(struct inode *inode)
{
	struct handle *taken = NULL;
	pthread_mutex_lock(&inode->fs->inodes->lock);
	list_for_each (at, &inode->handles) {
		struct handle *handle = container_of(at, struct handle, fds.link);
		if (!handle->open_deferred)
			continue;
		handle->open_deferred = false;
		handle_hold(handle)->next_to_open = taken;
		taken = handle;
	}
	pthread_mutex_unlock(&inode->fs->inodes->lock);

	for (struct handle *next; taken; taken = next) {
		next = taken->next_to_open;
		struct descriptor *file;
		if (!handle_for_reading(taken, &file))
			descriptor_put(file);
		handle_put(taken);
	}
}

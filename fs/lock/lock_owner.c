#include "fs/lock/lock_owner.h"

#include <stdlib.h>
#include <sys/file.h>

#include "fs/inode/resolve.h"

struct flock flock_of(struct range range)
{
	return (struct flock){
		.l_type = (short)range.type,
		.l_whence = SEEK_SET,
		.l_start = (off_t)range.first,
		.l_len = range.last == INT64_MAX ? 0 : (off_t)(range.last - range.first + 1),
	};
}

struct lock_owner *lock_owner_find(const struct lock_request *wanted)
{
	list_for_each (at, &wanted->file->owners) {
		struct lock_owner *owner = container_of(at, struct lock_owner, link);
		if (owner->latest.owner_id == wanted->owner_id &&
		    owner->latest.whole_file == wanted->whole_file)
			return owner;
	}
	return NULL;
}

const struct lock_owner *lock_owner_conflicting(const struct lock_request *wanted,
						struct range *range)
{
	if (wanted->range.type == F_UNLCK)
		return NULL;
	list_for_each (at, &wanted->file->owners) {
		const struct lock_owner *owner = container_of(at, struct lock_owner, link);
		if (owner->latest.owner_id == wanted->owner_id ||
		    owner->latest.whole_file != wanted->whole_file)
			continue;
		const struct range *conflict = ranges_conflict(&owner->ranges, wanted->range);
		if (conflict) {
			*range = *conflict;
			return owner;
		}
	}
	return NULL;
}

static int lock_backing(const struct descriptor *descriptor, bool whole_file, struct range range)
{
	int fd = descriptor->fd;
	struct flock lock = flock_of(range);
	int operation = range.type == F_UNLCK ? LOCK_UN : range.type == F_RDLCK ? LOCK_SH : LOCK_EX;
	if (!(whole_file ? flock(fd, operation | LOCK_NB) : fcntl(fd, F_OFD_SETLK, &lock)))
		return 0;
	return errno == EACCES ? -EAGAIN : -errno;
}

int lock_owner_test(const struct lock_request *wanted, struct flock *out)
{
	struct lock_owner *owner = lock_owner_find(wanted);
	struct descriptor *descriptor =
		owner ? descriptor_use(wanted->file->inode->fs->fd_cache, &owner->descriptor)
		      : NULL;
	int err = descriptor ? 0 : handle_whichever(wanted->handle, &descriptor);
	if (err)
		return err;
	*out = flock_of(wanted->range);
	err = fcntl(descriptor->fd, F_OFD_GETLK, out) ? -errno : 0;
	descriptor_put(descriptor);
	return err;
}

void lock_owner_release(struct lock_owner *owner)
{
	struct file_locks *file = owner->latest.file;
	struct fd_cache *all = file->inode->fs->fd_cache;
	struct descriptor *descriptor = descriptor_use(all, &owner->descriptor);
	/* Closing is not enough if the description is a handle's too. */
	if (descriptor && owner->ranges.count)
		lock_backing(descriptor, owner->latest.whole_file,
			     (struct range){ 0, INT64_MAX, F_UNLCK });
	descriptor_put(descriptor);
	descriptor_drop(all, &owner->descriptor);
	file->owner_count--;
	pthread_mutex_lock(&file->all->graph);
	list_remove(&owner->link);
	pthread_mutex_unlock(&file->all->graph);
	free(owner->ranges.items);
	free(owner);
}

static int open_for_locks(const struct lock_request *wanted, struct descriptor **out)
{
	/* Several processes may lock through one handle, and each needs its own description. */
	struct handle *handle = wanted->handle;
	int flags = flags_write(handle->flags) ? O_RDWR | (handle->flags & O_APPEND) : O_RDONLY;
	if (!wanted->whole_file && !resolve_open_again(handle->inode, flags | O_NONBLOCK, out))
		return 0;

	struct descriptor *shared;
	int err = flags_write(handle->flags) ? handle_plain(handle, &shared)
					     : handle_whichever(handle, &shared);
	if (err)
		return err;
	err = descriptor_duplicate(shared, out);
	descriptor_put(shared);
	return err;
}

/* Gives the owner a descriptor that can take the wanted lock. One that could only read holds only
 * read locks, which its successor can take before it goes. */
static int descriptor_for(struct lock_owner *owner, const struct lock_request *wanted,
			  struct descriptor **out)
{
	struct fd_cache *all = wanted->file->inode->fs->fd_cache;
	*out = descriptor_use(all, &owner->descriptor);
	if (*out &&
	    (wanted->whole_file || wanted->range.type != F_WRLCK || flags_write((*out)->flags)))
		return 0;
	descriptor_put(*out);

	int err = open_for_locks(wanted, out);
	if (err)
		return err == -ENFILE || err == -ENOMEM ? -ENOLCK : err;
	for (size_t i = 0; !err && i < owner->ranges.count; i++)
		err = lock_backing(*out, false, owner->ranges.items[i]);
	if (!err) {
		descriptor_drop(all, &owner->descriptor);
		err = descriptor_keep(*out, &owner->descriptor, RANK_KEPT);
	}
	if (!err)
		return 0;
	descriptor_put(*out);
	return -ENOLCK;
}

static int change_locks(struct lock_owner *owner, const struct lock_request *wanted)
{
	struct ranges changed;
	int err = ranges_change(&owner->ranges, wanted->range, &changed);
	if (err)
		return err;
	struct descriptor *descriptor;
	err = descriptor_for(owner, wanted, &descriptor);
	if (!err) {
		err = lock_backing(descriptor, wanted->whole_file, wanted->range);
		descriptor_put(descriptor);
	}
	if (err) {
		free(changed.items);
		return err;
	}
	struct range *old = owner->ranges.items;
	pthread_mutex_lock(&wanted->file->all->graph);
	owner->ranges = changed;
	if (wanted->range.type != F_UNLCK)
		owner->latest = *wanted;
	pthread_mutex_unlock(&wanted->file->all->graph);
	free(old);
	return 0;
}

int lock_owner_apply(const struct lock_request *wanted)
{
	struct lock_owner *owner = lock_owner_find(wanted);
	if (!owner) {
		if (wanted->range.type == F_UNLCK)
			return 0;
		owner = malloc(sizeof(*owner));
		if (!owner)
			return -ENOLCK;
		*owner = (struct lock_owner){ .latest = *wanted };
		pthread_mutex_lock(&wanted->file->all->graph);
		list_append(&wanted->file->owners, &owner->link);
		pthread_mutex_unlock(&wanted->file->all->graph);
		wanted->file->owner_count++;
	}
	int err = change_locks(owner, wanted);
	/* A conversion that flock refuses has given up the old lock. */
	if (!owner->ranges.count || (wanted->whole_file && err == -EAGAIN))
		lock_owner_release(owner);
	return err;
}

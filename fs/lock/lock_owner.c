#include "fs/lock/lock_owner.h"

#include <stdlib.h>
#include <sys/file.h>

#include "fs/inode/resolve.h"
#include "fs/state.h"

struct flock flock_of(struct range range)
{
	return (struct flock){
		.l_type = (short)range.type,
		.l_whence = SEEK_SET,
		.l_start = (off_t)range.first,
		.l_len = range.last == INT64_MAX ? 0 : (off_t)(range.last - range.first + 1),
	};
}

static struct file_state *content_of(const struct claim *claim)
{
	return claim->handle->inode->content;
}

static struct descriptors *descriptors_of(const struct claim *claim)
{
	return &claim->handle->inode->fs->descriptors;
}

static pthread_mutex_t *graph_of(const struct claim *claim)
{
	return &claim->handle->inode->fs->lock_graph;
}

struct holder *holder_of(const struct claim *claim)
{
	list_for_each (at, &content_of(claim)->locks.holders) {
		struct holder *holder = container_of(at, struct holder, link);
		if (holder->claim.owner == claim->owner &&
		    holder->claim.whole_file == claim->whole_file)
			return holder;
	}
	return NULL;
}

const struct holder *holder_in_way(const struct claim *claim, struct range *range)
{
	if (claim->range.type == F_UNLCK)
		return NULL;
	list_for_each (at, &content_of(claim)->locks.holders) {
		const struct holder *holder = container_of(at, struct holder, link);
		if (holder->claim.owner == claim->owner ||
		    holder->claim.whole_file != claim->whole_file)
			continue;
		const struct range *conflict = ranges_conflict(&holder->ranges, claim->range);
		if (conflict) {
			*range = *conflict;
			return holder;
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

int holder_test(const struct claim *claim, struct flock *out)
{
	struct holder *holder = holder_of(claim);
	struct descriptor *descriptor =
		holder ? descriptor_use(descriptors_of(claim), &holder->descriptor) : NULL;
	int err = descriptor ? 0 : handle_whichever(claim->handle, &descriptor);
	if (err)
		return err;
	*out = flock_of(claim->range);
	err = fcntl(descriptor->fd, F_OFD_GETLK, out) ? -errno : 0;
	descriptor_put(descriptor);
	return err;
}

void holder_release(struct holder *holder)
{
	struct descriptors *all = descriptors_of(&holder->claim);
	struct descriptor *descriptor = descriptor_use(all, &holder->descriptor);
	/* Closing is not enough if the description is a handle's too. */
	if (descriptor && holder->ranges.count)
		lock_backing(descriptor, holder->claim.whole_file,
			     (struct range){ 0, INT64_MAX, F_UNLCK });
	descriptor_put(descriptor);
	descriptor_drop(all, &holder->descriptor);
	content_of(&holder->claim)->locks.holder_count--;
	pthread_mutex_lock(graph_of(&holder->claim));
	list_remove(&holder->link);
	pthread_mutex_unlock(graph_of(&holder->claim));
	free(holder->ranges.items);
	free(holder);
}

static int open_for_locks(const struct claim *claim, struct descriptor **out)
{
	/* Several processes may lock through one handle, and each needs its own description. */
	struct handle *handle = claim->handle;
	int flags = flags_write(handle->flags) ? O_RDWR | (handle->flags & O_APPEND) : O_RDONLY;
	if (!claim->whole_file && !reach_open_again(handle->inode, flags | O_NONBLOCK, out))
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

/* Gives the holder a descriptor that can take the claim's lock. One that could only read holds only
 * read locks, which its successor can take before it goes. */
static int equip(struct holder *holder, const struct claim *claim, struct descriptor **out)
{
	struct descriptors *all = descriptors_of(claim);
	*out = descriptor_use(all, &holder->descriptor);
	if (*out &&
	    (claim->whole_file || claim->range.type != F_WRLCK || flags_write((*out)->flags)))
		return 0;
	descriptor_put(*out);

	int err = open_for_locks(claim, out);
	if (err)
		return err == -ENFILE || err == -ENOMEM ? -ENOLCK : err;
	for (size_t i = 0; !err && i < holder->ranges.count; i++)
		err = lock_backing(*out, false, holder->ranges.items[i]);
	if (!err) {
		descriptor_drop(all, &holder->descriptor);
		err = descriptor_keep(*out, &holder->descriptor, RANK_KEPT);
	}
	if (!err)
		return 0;
	descriptor_put(*out);
	return -ENOLCK;
}

static int change_locks(struct holder *holder, const struct claim *claim)
{
	struct ranges changed;
	int err = ranges_change(&holder->ranges, claim->range, &changed);
	if (err)
		return err;
	struct descriptor *descriptor;
	err = equip(holder, claim, &descriptor);
	if (!err) {
		err = lock_backing(descriptor, claim->whole_file, claim->range);
		descriptor_put(descriptor);
	}
	if (err) {
		free(changed.items);
		return err;
	}
	struct range *old = holder->ranges.items;
	pthread_mutex_lock(graph_of(claim));
	holder->ranges = changed;
	if (claim->range.type != F_UNLCK)
		holder->claim = *claim;
	pthread_mutex_unlock(graph_of(claim));
	free(old);
	return 0;
}

int holder_apply(const struct claim *claim)
{
	struct holder *holder = holder_of(claim);
	if (!holder) {
		if (claim->range.type == F_UNLCK)
			return 0;
		holder = malloc(sizeof(*holder));
		if (!holder)
			return -ENOLCK;
		*holder = (struct holder){ .claim = *claim };
		pthread_mutex_lock(graph_of(claim));
		list_append(&content_of(claim)->locks.holders, &holder->link);
		pthread_mutex_unlock(graph_of(claim));
		content_of(claim)->locks.holder_count++;
	}
	int err = change_locks(holder, claim);
	/* A conversion that flock refuses has given up the old lock. */
	if (!holder->ranges.count || (claim->whole_file && err == -EAGAIN))
		holder_release(holder);
	return err;
}

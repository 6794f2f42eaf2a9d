#include "fs/inode/root.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/fuse/mount.h"

struct root_watch {
	struct fs *fs;
	int table;	      /* the mount table, which polls once for each change */
	pthread_mutex_t lock; /* held while the path is followed, which all paths depend on */
	struct work work;
	atomic_bool queued;
	uint64_t due; /* of the next tick */
	char path[];
};

int root_adopt(struct fs *fs, int fd)
{
	struct descriptor *top;
	struct stat_snapshot snapshot;
	int err = backing_stat(fd, "", AS_CACHED, &snapshot)
			  ?: descriptor_open(fs->fd_cache, AT_FDCWD, path_of_fd(fd).text, O_PATH, 0,
					     &top);
	if (err)
		return err;
	struct inode *old = fs->root, *root = inode_create_root(fs, &snapshot);
	err = root ? descriptor_keep(top, &root->anchor, RANK_KEPT) : -ENOMEM;
	descriptor_put(top);
	if (err)
		return err;
	/* The kernel may have judged a caller by the old root's mode. */
	root->seen_accessible = true;
	store_identify(root->store, fd);
	store_observe(root->store, &snapshot);
	fs->root = root;
	if (old)
		inode_put(inode_hold(old)); /* which closes it, unless a file below it is in use */
	return 0;
}

int root_watch_create(struct fs *fs, const struct fs_options *options)
{
	if (path_within(options->source, options->mountpoint))
		return 0;
	size_t bytes = strlen(options->source) + 1;
	struct root_watch *watch = fs->root_watch = malloc(sizeof(*watch) + bytes);
	if (!watch)
		return -ENOMEM;
	*watch = (struct root_watch){ .fs = fs, .lock = PTHREAD_MUTEX_INITIALIZER };
	memcpy(watch->path, options->source, bytes);
	watch->table = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC);
	return watch->table < 0 ? -errno : 0;
}

void root_watch_destroy(struct root_watch *watch)
{
	if (watch && watch->table >= 0)
		close(watch->table);
	free(watch);
}

/* The names in an old root, which the kernel is to forget. */
struct root_expiry {
	struct work work;
	struct inode *root;
};

/* The kernel takes the root's lock for each, so no handler can do this. */
static void expire_names(struct work *work)
{
	struct root_expiry *expiry = container_of(work, struct root_expiry, work);
	struct fs *fs = expiry->root->fs;
	size_t bytes;
	char *names = inode_child_names(expiry->root, &bytes);
	for (const char *name = names; name && name < names + bytes; name += strlen(name) + 1)
		fuse_lowlevel_notify_inval_entry(fs->session, FUSE_ROOT_ID, name, strlen(name));
	fuse_lowlevel_notify_inval_inode(fs->session, FUSE_ROOT_ID, 0, 0);
	free(names);
	free(expiry);
}

static bool is_elsewhere(struct fs *fs, int fd)
{
	struct stat_snapshot snapshot;
	/* Another lendfs may have covered the source, and then the directory beneath stays. */
	return !mount_is_lendfs(fd) && !backing_stat(fd, "", FROM_CACHE, &snapshot) &&
	       !same_number(&snapshot.key, &fs->root->key);
}

static void switch_if_moved(struct fs *fs)
{
	int fd = open(fs->root_watch->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return;
	struct inode *old = fs->root;
	bool moved = is_elsewhere(fs, fd);
	int err = moved ? root_adopt(fs, fd) : 0;
	close(fd);
	if (err)
		log_error("cannot use what is now at %s: %s", fs->root_watch->path, strerror(-err));
	if (err || !moved)
		return;
	log_info("another file system is at %s, and %s now shows that", fs->root_watch->path,
		 fs->mountpoint);
	inode_expire_attributes(old);
	struct root_expiry *expiry = malloc(sizeof(*expiry));
	if (expiry) {
		expiry->root = old;
		workqueue_add(fs->helpers, &expiry->work, expire_names);
	}
}

void root_follow(struct fs *fs)
{
	struct root_watch *watch = fs->root_watch;
	if (!watch)
		return;
	pthread_mutex_lock(&watch->lock);
	if (poll(&(struct pollfd){ watch->table, POLLPRI, 0 }, 1, 0) > 0 && !creds_assume_daemon())
		switch_if_moved(fs);
	pthread_mutex_unlock(&watch->lock);
}

static void follow_aside(struct work *work)
{
	struct root_watch *watch = container_of(work, struct root_watch, work);
	root_follow(watch->fs);
	watch->queued = false;
}

void root_tick(struct fs *fs, uint64_t now)
{
	struct root_watch *watch = fs->root_watch;
	if (!watch || fs->check_outside || now < watch->due)
		return;
	watch->due = now + SECOND / 2;
	if (!atomic_exchange(&watch->queued, true))
		workqueue_add(fs->helpers, &watch->work, follow_aside);
}

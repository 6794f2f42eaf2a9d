/* Looking names up, and making, removing and moving them. */
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/coherence/change.h"
#include "fs/coherence/estale_retry.h"
#include "fs/inode/resolve.h"
#include "fs/io/writeback.h"
#include "fs/ops/entry.h"
#include "fs/ops/fresh_names.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

#define SILLY_RENAME_PAUSE_NS (10 * MILLISECOND)
enum { SILLY_RENAME_PAUSES = 50 };

/* Like handler_begin, for a request about the entries of a directory. */
static struct inode *begin_in(fuse_req_t req, fuse_ino_t node, struct descriptor **directory)
{
	struct inode *parent = handler_begin(req, node);
	if (!parent)
		return NULL;
	int err = resolve_inode(parent, directory);
	if (!err)
		return parent;
	reply_status(req, err);
	return NULL;
}

static void reply_entry(fuse_req_t req, int err, struct inode *inode,
			const struct fuse_entry_param *entry)
{
	if (err)
		reply_status(req, err);
	else if (REPLY(entry, req, entry))
		inode_forget(inode, 1);
}

/* The retry of an open must not fail, so its file is held against being replaced again. */
static int find_and_anchor(struct inode *parent, int directory, const char *name,
			   struct inode **inode, struct fuse_entry_param *entry)
{
	struct descriptor *found;
	struct stat_snapshot snapshot;
	unsigned moves = parent->moves;
	int err = descriptor_open(parent->fs->fd_cache, directory, name, O_PATH | O_NOFOLLOW, 0,
				  &found);
	if (err == -ENOENT)
		inode_name_missing(parent, name, moves);
	if (err)
		return err;
	err = backing_is_mount_point(found->fd, parent->key.device)
		      ? -EAGAIN
		      : entry_adopt(parent, name, found->fd, inode, &snapshot);
	if (!err) {
		entry_describe(*inode, &snapshot, WAIT_NONE, entry);
		if (S_ISREG((*inode)->type))
			descriptor_keep(found, &(*inode)->retry_anchor, RANK_SPARE);
	}
	descriptor_put(found);
	return err;
}

static int look_up(struct inode *parent, const char *name, struct inode **inode,
		   struct fuse_entry_param *entry)
{
	struct descriptor *directory;
	int err = resolve_inode(parent, &directory);
	if (err)
		return err;

	struct fs *fs = parent->fs;
	pid_t thread = creds_current().thread;
	err = -EAGAIN;
	if (!inode_is_remote(parent) && !parent->store->traits.automounts &&
	    estale_retry_is_expected(fs, thread) && strlen(name) <= NAME_BYTES_MAX)
		err = find_and_anchor(parent, directory->fd, name, inode, entry);
	if (err && err != -ENOENT) /* a file that appeared just now would have no anchor */
		err = entry_find(parent, directory->fd, name, inode, entry);
	estale_retry_found(fs, thread, err ? 0 : entry->ino);
	if (!err)
		fresh_names_note(parent);
	descriptor_put(directory);
	return err;
}

/* Keeps a name that has not been shown to be gone: see fs/coherence/estale_retry.h. The kernel
 * ignores the attributes, and must ask for them before it does anything with the file. */
static bool defer_refusal(fuse_req_t req, struct inode *parent, const char *name, int err)
{
	if (err == -ENOENT || err == -ENOTDIR || err == -ESTALE || err == -ELOOP || err == -ENOMEM)
		return false;
	struct inode *inode = inode_find_named(parent, name);
	bool kept =
		inode && inode_expire_attributes(inode) && estale_retry_defer_refusal(inode, err);
	if (kept) {
		struct fuse_entry_param entry = { .ino = inode_node(inode),
						  .attr.st_mode = inode->type };
		inode_remember(inode);
		reply_entry(req, 0, inode, &entry);
	}
	inode_put(inode);
	return kept;
}

static void on_lookup(fuse_req_t req, fuse_ino_t node, const char *name)
{
	struct inode *parent, *inode = NULL;
	struct fuse_entry_param entry;
	int err = handler_prepare(req, node, &parent) ?: look_up(parent, name, &inode, &entry);
	if (err && parent && defer_refusal(req, parent, name, err))
		return;
	/* An open of a name that the kernel remembers as missing never gets here. */
	if (err == -ENOENT && parent && !parent->fs->check_outside)
		REPLY(entry, req,
		      &(struct fuse_entry_param){ .entry_timeout =
							  entry_trust_seconds(parent->fs) });
	else
		reply_entry(req, err, inode, &entry);
}

static void forget(struct fs *fs, fuse_ino_t node, uint64_t lookups)
{
	struct inode *inode = inode_hold_node(fs, node);
	if (inode)
		inode_forget(inode, lookups);
	inode_put(inode);
}

static void on_forget(fuse_req_t req, fuse_ino_t node, uint64_t lookups)
{
	forget(fuse_req_userdata(req), node, lookups);
	fuse_reply_none(req);
}

static void on_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
	for (size_t i = 0; i < count; i++)
		forget(fuse_req_userdata(req), forgets[i].ino, forgets[i].nlookup);
	fuse_reply_none(req);
}

/* Replies to a request that made `name`, or failed with `err`, and ends the use of `directory`. */
static void finish_making(fuse_req_t req, struct inode *parent, struct descriptor *directory,
			  const char *name, int err)
{
	struct inode *inode = NULL;
	struct fuse_entry_param entry;
	if (!err)
		err = entry_find(parent, directory->fd, name, &inode, &entry);
	descriptor_put(directory);
	reply_entry(req, err, inode, &entry);
	entry_changed(parent, name);
}

static void on_mknod(fuse_req_t req, fuse_ino_t node, const char *name, mode_t mode, dev_t device)
{
	struct descriptor *directory;
	struct inode *parent = begin_in(req, node, &directory);
	if (!parent)
		return;
	if (mode & S_ISGID)
		creds_complete();
	mode = creds_mask(mode, fuse_req_ctx(req)->umask);
	int err = request_check() ?: AS_CALLER(mknodat(directory->fd, name, mode, device));
	finish_making(req, parent, directory, name, err);
}

static void on_mkdir(fuse_req_t req, fuse_ino_t node, const char *name, mode_t mode)
{
	struct descriptor *directory;
	struct inode *parent = begin_in(req, node, &directory);
	if (!parent)
		return;
	mode = creds_mask(mode, fuse_req_ctx(req)->umask);
	int err = request_check() ?: AS_CALLER(mkdirat(directory->fd, name, mode));
	finish_making(req, parent, directory, name, err);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t node, const char *name)
{
	struct descriptor *directory;
	struct inode *parent = begin_in(req, node, &directory);
	if (!parent)
		return;
	int err = request_check() ?: AS_CALLER(symlinkat(target, directory->fd, name));
	finish_making(req, parent, directory, name, err);
}

static int link_inode(struct inode *inode, int directory, const char *name)
{
	struct descriptor *file;
	int err = resolve_inode(inode, &file);
	if (err)
		return err;

	struct store_change change;
	err = change_begin(&change, inode, file->fd, NULL, false);
	if (!err) {
		struct fd_path path = path_of_fd(file->fd);
		err = request_check()
			      ?: AS_CALLER(linkat(AT_FDCWD, path.text, directory, name,
						  AT_SYMLINK_FOLLOW));
		change_end(&change, &(struct stat_snapshot){ 0 });
	}
	descriptor_put(file);
	return err;
}

static void on_link(fuse_req_t req, fuse_ino_t node, fuse_ino_t parent_node, const char *name)
{
	(void)node;
	struct descriptor *directory;
	struct inode *parent = begin_in(req, parent_node, &directory);
	if (!parent)
		return;
	struct inode *inode = request_current()->other;
	int err = inode ? link_inode(inode, directory->fd, name) : -ESTALE;
	finish_making(req, parent, directory, name, err);
}

static void on_readlink(fuse_req_t req, fuse_ino_t node)
{
	struct descriptor *link;
	if (!begin_in(req, node, &link))
		return;
	char target[PATH_MAX + 1] = "";
	ssize_t length = AS_CALLER(readlinkat(link->fd, "", target, PATH_MAX));
	descriptor_put(link);
	REPLY_OR_FAIL(length, readlink, req, target);
}

/* A file whose name is being taken from it. It is anchored meanwhile, so that other requests can
 * reach it, and for as long afterwards as it has no other name. */
struct unlinking {
	struct inode *inode; /* held; NULL if there is no such file, or the kernel knows none */
	struct descriptor *descriptor;
	struct store_change change;
	bool last_link;
};

static void anchor(struct unlinking *unlinking, struct inode *parent, bool removed)
{
	struct inode *inode = unlinking->inode;
	if (!removed || !inode_is_remote(inode) || S_ISDIR(inode->type) || inode_is_open(inode)) {
		/* Without room, open files are left to the descriptors that they have. */
		descriptor_keep(unlinking->descriptor, &inode->anchor, RANK_KEPT);
		parent->has_silly_rename |= removed && inode_is_remote(inode);
		return;
	}
	/* NFS would keep a file that we hold under a hidden name. Writeback may be holding it. */
	parent->has_silly_rename |= writeback_is_pending(inode);
	descriptor_put(unlinking->descriptor);
	unlinking->descriptor = NULL;
	unlinking->change.fd = -1;
}

static int unlink_begin(struct unlinking *unlinking, struct inode *parent, int directory,
			const char *name, bool removed)
{
	*unlinking = (struct unlinking){ 0 };
	int err = descriptor_open(parent->fs->fd_cache, directory, name, O_PATH | O_NOFOLLOW, 0,
				  &unlinking->descriptor);
	if (err)
		return err == -ENOMEM || err == -ENFILE ? err : 0;

	struct stat_snapshot snapshot;
	int fd = unlinking->descriptor->fd;
	if (!backing_stat(fd, "", inode_is_remote(parent) ? AS_CACHED : FROM_CACHE, &snapshot))
		unlinking->inode = inode_find(parent->fs, &snapshot.key);
	if (!unlinking->inode) {
		descriptor_put(unlinking->descriptor);
		unlinking->descriptor = NULL;
		return 0;
	}
	unlinking->last_link = removed && snapshot.attributes.st_nlink == 1;
	/* An NFS client's cached attributes would not show a change that ours is about to hide. */
	err = change_begin(&unlinking->change, unlinking->inode, fd,
			   inode_is_remote(unlinking->inode) ? NULL : &snapshot, false);
	anchor(unlinking, parent, removed);
	return err;
}

/* Until a file is stamped, an outside change that keeps its size passes for our own. */
static void restamp_by_name(struct file_state *state)
{
	struct descriptor *file;
	if (resolve_inode(state->inode, &file)) {
		file_state_invalidate(state, WHOLE_FILE);
		return;
	}
	file_state_restamp(state, file->fd);
	descriptor_put(file);
}

/* Call it once the names are up to date. */
static void unlink_end(struct unlinking *unlinking, bool happened)
{
	struct inode *inode = unlinking->inode;
	if (!inode)
		return;
	struct fs *fs = inode->fs;
	change_end(&unlinking->change, &(struct stat_snapshot){ 0 });
	struct file_state *state = unlinking->change.state;
	if (state && happened && unlinking->last_link) {
		state->deleted = true;
		if (!inode_is_open(inode))
			writeback_discard(state);
	} else if (state && !unlinking->descriptor) {
		restamp_by_name(state);
	}

	inode->moves++;
	bool named = inode_has_name(inode);
	if (named && !S_ISDIR(inode->type))
		descriptor_drop(fs->fd_cache, &inode->anchor);
	else if (unlinking->descriptor)
		descriptor_keep(unlinking->descriptor, &inode->anchor,
				named ? RANK_SPARE : RANK_KEPT);
	descriptor_put(unlinking->descriptor);
	inode_put(inode);
}

/* The kernel reports a file's last close only after the program has gone on, perhaps to remove the
 * directory in which NFS is still hiding that file under a "silly" name. The NFS client removes
 * that in the background, and says nothing when it has. */
static int remove_entry(struct inode *inode, int directory, const char *name, int flags)
{
	int err = request_check() ?: AS_CALLER(unlinkat(directory, name, flags));
	for (int i = 0;
	     err == -ENOTEMPTY && inode && inode->has_silly_rename && i < SILLY_RENAME_PAUSES;
	     i++) {
		thread_will_sleep();
		clock_sleep(SILLY_RENAME_PAUSE_NS);
		err = request_check() ?: AS_CALLER(unlinkat(directory, name, flags));
	}
	if (inode)
		inode->has_silly_rename = false;
	return err;
}

static void remove_name(fuse_req_t req, fuse_ino_t node, const char *name, int flags)
{
	struct descriptor *directory;
	struct inode *parent = begin_in(req, node, &directory);
	if (!parent)
		return;

	struct unlinking victim;
	int err = unlink_begin(&victim, parent, directory->fd, name, true);
	if (!err)
		err = remove_entry(victim.inode, directory->fd, name, flags);
	if (!err)
		inode_rename(parent, name, NULL);
	unlink_end(&victim, !err);
	descriptor_put(directory);
	reply_status(req, err);
	entry_changed(parent, name);
}

static void on_unlink(fuse_req_t req, fuse_ino_t node, const char *name)
{
	remove_name(req, node, name, 0);
}

static void on_rmdir(fuse_req_t req, fuse_ino_t node, const char *name)
{
	remove_name(req, node, name, AT_REMOVEDIR);
}

struct rename_side {
	struct inode *parent;
	struct descriptor *directory;
	const char *name;
};

static int rename_entry(const struct rename_side *from, const struct rename_side *to,
			unsigned flags)
{
	int from_fd = from->directory->fd, to_fd = to->directory->fd;
	bool exchange = flags & RENAME_EXCHANGE;
	struct unlinking moved, displaced = { 0 };
	int err = unlink_begin(&moved, from->parent, from_fd, from->name, false);
	if (!err)
		err = unlink_begin(&displaced, to->parent, to_fd, to->name, !exchange);
	if (!err)
		err = request_check()
			      ?: AS_CALLER(renameat2(from_fd, from->name, to_fd, to->name, flags));
	if (!err) {
		inode_rename(to->parent, to->name, moved.inode);
		inode_rename(from->parent, from->name, exchange ? displaced.inode : NULL);
	}
	unlink_end(&moved, !err);
	unlink_end(&displaced, !err);
	return err;
}

static void on_rename(fuse_req_t req, fuse_ino_t from_node, const char *from_name,
		      fuse_ino_t to_node, const char *to_name, unsigned flags)
{
	struct rename_side from = { .name = from_name }, to = { .name = to_name };
	from.parent = begin_in(req, from_node, &from.directory);
	if (!from.parent)
		return;
	to.parent = to_node == FUSE_ROOT_ID ? from.parent->fs->root : request_current()->other;
	int err = to.parent ? resolve_inode(to.parent, &to.directory) : -ESTALE;
	if (!err) {
		err = strlen(to_name) > NAME_BYTES_MAX ? -ENAMETOOLONG
						       : rename_entry(&from, &to, flags);
		descriptor_put(to.directory);
	}
	descriptor_put(from.directory);
	reply_status(req, err);
	entry_changed(from.parent, from_name);
	if (to.parent)
		entry_changed(to.parent, to_name);
}

void add_namespace_operations(struct fuse_lowlevel_ops *operations)
{
	operations->lookup = on_lookup;
	operations->forget = on_forget;
	operations->forget_multi = on_forget_multi;
	operations->mknod = on_mknod;
	operations->mkdir = on_mkdir;
	operations->symlink = on_symlink;
	operations->link = on_link;
	operations->readlink = on_readlink;
	operations->unlink = on_unlink;
	operations->rmdir = on_rmdir;
	operations->rename = on_rename;
}

/* Attributes, extended attributes, inode flags and statfs. */
#include <linux/fs.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/coherence/change.h"
#include "fs/inode/resolve.h"
#include "fs/io/handle.h"
#include "fs/ops/entry.h"
#include "fs/ops/ioctl.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

enum {
	SET_OWNER = FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID,
	SET_TIMES = FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_ATIME_NOW |
		    FUSE_SET_ATTR_MTIME_NOW,
	SET_ANYTHING = SET_OWNER | SET_TIMES | FUSE_SET_ATTR_MODE | FUSE_SET_ATTR_SIZE,
};

/* Calls by_fd(fd, ...) where the descriptor allows it, which is faster than by_path(path, ...). */
#define ON_FILE(file, by_fd, by_path, ...) \
	AS_CALLER((file)->flags &O_PATH ? by_path(path_of_fd((file)->fd).text, __VA_ARGS__) \
					: by_fd((file)->fd, __VA_ARGS__))

static void reply_attributes(fuse_req_t req, int err, struct inode *inode,
			     const struct stat_snapshot *snapshot, enum report_wait wait)
{
	struct fuse_entry_param entry = { 0 };
	if (!err)
		entry_describe(inode, snapshot, wait, &entry);
	REPLY_OR_FAIL(err, attr, req, &entry.attr, entry.attr_timeout);
}

static void on_getattr(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *open_file)
{
	(void)open_file;
	struct inode *inode = handler_begin(req, node);
	struct stat_snapshot snapshot;
	if (inode)
		reply_attributes(req, resolve_stat(inode, AS_CACHED, &snapshot), inode, &snapshot,
				 WAIT_FOR_SIZE);
}

static int set_size(struct store_change *change, const struct descriptor *file, bool by_handle,
		    off_t size)
{
	struct file_state *state = change->state;
	if (!state)
		return -EINVAL;
	struct borrower *borrower = state->inode->fs->borrower;
	struct range_guard guard;
	borrower_change_begin(borrower, &guard, state->file,
			      min_u64(change->what.old_size, (uint64_t)size), TO_THE_END);
	int fd = file->fd;
	int err = AS_CALLER(by_handle ? ftruncate(fd, size) : truncate(path_of_fd(fd).text, size));
	borrower_change_end(borrower, &guard, NULL);
	change->what.resizes = !err;
	change->what.size = err ? 0 : (uint64_t)size;
	return err;
}

static int set_owner(const struct descriptor *file, const struct stat *wanted, int which)
{
	uid_t user = which & FUSE_SET_ATTR_UID ? wanted->st_uid : (uid_t)-1;
	gid_t group = which & FUSE_SET_ATTR_GID ? wanted->st_gid : (gid_t)-1;
	return AS_CALLER(fchownat(file->fd, "", user, group, AT_EMPTY_PATH));
}

static struct timespec time_to_set(struct timespec given, bool set, bool now)
{
	if (set && !now)
		return given;
	return (struct timespec){ .tv_nsec = now ? UTIME_NOW : UTIME_OMIT };
}

static int set_times_by_path(const char *path, const struct timespec *times)
{
	return utimensat(AT_FDCWD, path, times, 0);
}

static int set_times(const struct descriptor *file, const struct stat *wanted, int which)
{
	struct timespec times[] = {
		time_to_set(wanted->st_atim, which & FUSE_SET_ATTR_ATIME,
			    which & FUSE_SET_ATTR_ATIME_NOW),
		time_to_set(wanted->st_mtim, which & FUSE_SET_ATTR_MTIME,
			    which & FUSE_SET_ATTR_MTIME_NOW),
	};
	return ON_FILE(file, futimens, set_times_by_path, times);
}

static int set_attributes(struct store_change *change, const struct descriptor *file,
			  bool by_handle, const struct stat *wanted, int which)
{
	/* Truncating sets the time by itself, which a mere writer could not do by asking. */
	if (which & FUSE_SET_ATTR_SIZE && which & FUSE_SET_ATTR_MTIME_NOW)
		which &= ~SET_TIMES;

	int err = 0;
	if (which & FUSE_SET_ATTR_SIZE)
		err = set_size(change, file, by_handle, wanted->st_size);
	if (!err && which & SET_OWNER)
		err = set_owner(file, wanted, which);
	if (!err && which & FUSE_SET_ATTR_MODE)
		err = ON_FILE(file, fchmod, chmod, wanted->st_mode & ALLPERMS);
	if (!err && which & SET_TIMES)
		err = set_times(file, wanted, which);

	/* This is chown(-1, -1), or precedes a write that will clear set-user-ID itself. */
	if (!(which & SET_ANYTHING)) {
		err = set_owner(file, wanted, 0);
		err = err == -EPERM ? 0 : err;
	}
	return err;
}

static void on_setattr(fuse_req_t req, fuse_ino_t node, struct stat *wanted, int which,
		       struct fuse_file_info *open_file)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	if (which & (FUSE_SET_ATTR_MODE | SET_OWNER))
		handles_open_now(inode);
	if (inode->set_id || (which & FUSE_SET_ATTR_MODE && wanted->st_mode & S_ISGID))
		creds_complete();

	struct handle *handle = open_file ? handle_of(open_file) : NULL;
	bool by_handle = handle && flags_write(handle->flags);
	struct descriptor *file;
	int err = by_handle ? handle_plain(handle, &file) : resolve_inode(inode, &file);
	if (err) {
		reply_status(req, err);
		return;
	}

	/* The kernel undoes a failed direct write by cutting the file to the size that it knew.
	 * That would take with it whatever other nodes have written since. */
	bool resizes = which & FUSE_SET_ATTR_SIZE;
	bool undoes = resizes && handle && atomic_exchange(&handle->undo_due, false);

	/* Pages that a mapping has left dirty would move the time when they are written. */
	if (inode->state && !resizes && which & FUSE_SET_ATTR_MTIME &&
	    !(which & FUSE_SET_ATTR_MTIME_NOW))
		pagecache_flush(inode->state, WHOLE_FILE);

	struct store_change change = { 0 };
	struct stat_snapshot after;
	err = request_change_begin() ?: change_begin(&change, inode, file->fd, NULL, resizes);
	if (!err && !undoes)
		err = set_attributes(&change, file, by_handle, wanted, which);
	if (!change_end(&change, &after) && !err)
		err = backing_stat(file->fd, "", AS_CACHED, &after);
	request_change_end();
	descriptor_put(file);
	if (change.what.resizes && err)
		change_disown(inode);
	else if (change.what.resizes)
		pagecache_extended(change.state, change.what.size, !change.state->openers.mappers);
	reply_attributes(req, err, inode, &after, resizes ? WAIT_NONE : WAIT_FOR_PAGES);
}

static bool names_acl(const char *name)
{
	return !strcmp(name, "system.posix_acl_access") ||
	       !strcmp(name, "system.posix_acl_default");
}

/* Reads one attribute, or with no name the list of them. */
static ssize_t read_extended(struct inode *inode, const char *name, char *value, size_t size)
{
	if (name && inode_is_barred(inode, ST_NOSUID) && !strcmp(name, "security.capability"))
		return -ENODATA;
	struct descriptor *file;
	ssize_t length = resolve_inode(inode, &file);
	if (length)
		return length;
	length = name ? ON_FILE(file, fgetxattr, getxattr, name, value, size)
		      : ON_FILE(file, flistxattr, listxattr, value, size);
	descriptor_put(file);
	/* The kernel's permission check would fail with this error. */
	return length == -EOPNOTSUPP && name && names_acl(name) ? -ENODATA : length;
}

static void on_getxattr(fuse_req_t req, fuse_ino_t node, const char *name, size_t size)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	char value[XATTR_SIZE_MAX];
	ssize_t length = read_extended(inode, name, value, min_u64(size, sizeof(value)));
	if (size)
		REPLY_OR_FAIL(length, buf, req, value, (size_t)length);
	else
		REPLY_OR_FAIL(length, xattr, req, (size_t)length);
}

static void on_listxattr(fuse_req_t req, fuse_ino_t node, size_t size)
{
	on_getxattr(req, node, NULL, size);
}

/* Sets an attribute, or with no value removes it. */
static int write_extended(struct inode *inode, const char *name, const char *value, size_t size,
			  int flags)
{
	struct descriptor *file;
	int err = resolve_inode(inode, &file);
	if (err)
		return err;
	if (!strncmp(name, "system.", strlen("system."))) /* an ACL of some kind */
		handles_open_now(inode);
	if (inode->set_id)
		creds_complete();

	struct store_change change = { 0 };
	err = request_change_begin() ?: change_begin(&change, inode, file->fd, NULL, false);
	/* The kernel strips a file's capabilities in the name of anyone who writes to it. It has
	 * checked the right of a program that asks for this itself. */
	if (!err && !value && !strcmp(name, "security.capability"))
		err = creds_assume_daemon();
	if (!err)
		err = value ? ON_FILE(file, fsetxattr, setxattr, name, value, size, flags)
			    : ON_FILE(file, fremovexattr, removexattr, name);
	change_end(&change, &(struct stat_snapshot){ 0 });
	request_change_end();
	descriptor_put(file);
	return err;
}

static void on_setxattr(fuse_req_t req, fuse_ino_t node, const char *name, const char *value,
			size_t size, int flags)
{
	struct inode *inode = handler_begin(req, node);
	if (inode)
		reply_status(req, write_extended(inode, name, value ? value : "", size, flags));
}

static void on_removexattr(fuse_req_t req, fuse_ino_t node, const char *name)
{
	struct inode *inode = handler_begin(req, node);
	if (inode)
		reply_status(req, write_extended(inode, name, NULL, 0, 0));
}

static void on_statfs(fuse_req_t req, fuse_ino_t node)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	struct descriptor *file;
	struct statvfs store;
	int err = resolve_inode(inode, &file);
	if (!err) {
		err = AS_CALLER(fstatvfs(file->fd, &store));
		descriptor_put(file);
	}
	if (err == -ENOTCONN || err == -ECONNABORTED) /* by which a dead mount is known */
		err = -EIO;
	REPLY_OR_FAIL(err, statfs, req, &store);
}

static int control_flags(struct handle *handle, unsigned command, void *argument)
{
	struct descriptor *file;
	int err = handle_whichever(handle, &file);
	if (err)
		return err;
	struct store_change change = { 0 };
	if (_IOC_DIR(command) & _IOC_WRITE)
		err = change_begin(&change, handle->inode, file->fd, NULL, false);
	if (!err)
		err = AS_CALLER(ioctl(file->fd, command, argument));
	change_end(&change, &(struct stat_snapshot){ 0 });
	descriptor_put(file);
	return err;
}

/* Passes on what lsattr and chattr use. Other commands may hold pointers or descriptors. */
static void on_ioctl(fuse_req_t req, fuse_ino_t node, unsigned command, void *address,
		     struct fuse_file_info *open_file, unsigned flags, const void *input,
		     size_t input_size, size_t output_size)
{
	(void)address;
	(void)flags;
	if (!handler_begin(req, node) ||
	    ioctl_answer(req, handle_of(open_file), command, input, input_size))
		return;
	struct fsxattr argument = { 0 }; /* the largest */
	bool known = command == FS_IOC_GETFLAGS || command == FS_IOC_SETFLAGS ||
		     command == FS_IOC_FSGETXATTR || command == FS_IOC_FSSETXATTR;
	int err = known && max_u64(input_size, output_size) <= sizeof(argument) ? 0 : -ENOTTY;
	if (!err && input_size)
		memcpy(&argument, input, input_size);
	if (!err)
		err = control_flags(handle_of(open_file), command, &argument);
	REPLY_OR_FAIL(err, ioctl, req, 0, &argument, output_size);
}

void add_attribute_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getattr = on_getattr;
	operations->setattr = on_setattr;
	operations->getxattr = on_getxattr;
	operations->listxattr = on_listxattr;
	operations->setxattr = on_setxattr;
	operations->removexattr = on_removexattr;
	operations->statfs = on_statfs;
	operations->ioctl = on_ioctl;
}

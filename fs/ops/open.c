/* Opening, creating and closing files and directories. */
#include <stdlib.h>
#include <unistd.h>

#include "fs/coherence/change.h"
#include "fs/coherence/estale_retry.h"
#include "fs/coherence/exposure.h"
#include "fs/coherence/holes.h"
#include "fs/coherence/sharing.h"
#include "fs/fuse/bdi_readahead.h"
#include "fs/inode/resolve.h"
#include "fs/io/classifier.h"
#include "fs/io/handle.h"
#include "fs/io/syncfs.h"
#include "fs/lock/locks.h"
#include "fs/ops/entry.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

enum {
	/* Not O_APPEND, since a mapping's pages are written through any handle; nor O_SYNC, for
	 * which the kernel sends FSYNC. */
	PASSED_FLAGS = O_ACCMODE | O_NOATIME,
	SMALL_FILE_BYTES = 256 * 1024,
};

/* The kernel would split an append at a page's end, and another node's could land in between. */
static bool only_appends(int asked)
{
	return (asked & (O_ACCMODE | O_APPEND)) == (O_WRONLY | O_APPEND);
}

static int backing_flags(int asked)
{
	return (asked & PASSED_FLAGS) | (only_appends(asked) ? O_APPEND : 0);
}

static void refuse(fuse_req_t req, fuse_ino_t node, int err, bool retried)
{
	if (err == -ESTALE && !retried &&
	    !estale_retry_expect(fuse_req_userdata(req), handler_creds(req).thread, node))
		err = -ENOMEM;
	reply_status(req, err);
}

/* FLUSH doubles the cost of opening a cached file, and a reader needs it only to release its
 * process's locks. So readers go without until the first lock is taken on this mount. */
static void spare_flush(struct handle *handle, struct fuse_file_info *file)
{
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 11)
	const struct inode *inode = handle->inode;
	handle->closes_silently = !inode->state->openers.writers && !inode->fs->locks_used;
	file->noflush = handle->closes_silently;
#else
	(void)handle;
	(void)file;
#endif
}

/* Gives `file` a handle, and ends the use of `descriptor`, which may be NULL. */
static int finish(fuse_req_t req, struct fuse_file_info *file, struct inode *inode, int flags,
		  struct descriptor *descriptor, bool retried)
{
	struct handle *handle = handle_create(inode, flags, descriptor);
	descriptor_put(descriptor);
	if (!handle)
		return -ENOMEM;
	file->fh = (uintptr_t)handle;
	if (S_ISDIR(inode->type)) {
		file->cache_readdir = file->keep_cache = !inode->fs->check_outside;
		return 0;
	}
	classifier_assign(inode);
	file->keep_cache = true;
	handle->append_only = only_appends(file->flags);
	int err = way_choose(handle, file->flags, retried);
	if (err) {
		handle_close(handle);
		return err;
	}
	file->direct_io = handle->watch.way == WAY_DIRECT;
	spare_flush(handle, file);
	sharing_opened(inode->state);
	bdi_readahead_choose(inode->fs, req, file_state_size(inode->state));
	if (flags_write(flags))
		syncfs_note_writer(inode);
	return 0;
}

/* `entry` is a CREATE's. Fails if the kernel has not heard. */
static int reply_opened(fuse_req_t req, const struct fuse_entry_param *entry,
			struct fuse_file_info *file)
{
	const struct handle *handle = handle_of(file);
	if (!handle->backing_id)
		return entry ? REPLY(create, req, entry, file) : REPLY(open, req, file);
	const struct request *request = request_current();
	REPLY(none, req); /* most releases of libfuse cannot say this */
	return protocol_reply_passthrough(request->fs, request->unique, entry, file->fh,
					  handle->backing_id, !handle->reads_pass,
					  !handle->closes_silently);
}

static int open_regardless_of_path(struct inode *inode, int flags, int asked,
				   struct descriptor **out)
{
	int err = resolve_open(inode, flags | (asked & O_NONBLOCK), out);
	if (err != -EACCES || !(asked & OPEN_TO_EXECUTE))
		return err;

	/* A program may be run by those who may not read it. */
	struct descriptor *program;
	err = resolve_inode(inode, &program);
	if (err)
		return err;
	err = AS_CALLER(faccessat(AT_FDCWD, path_of_fd(program->fd).text, X_OK, AT_EACCESS));
	descriptor_put(program);
	return err ? err : resolve_open_again(inode, flags, out);
}

static int open_and_stat(struct inode *inode, int flags, int asked, bool retried,
			 struct descriptor **out, struct stat_snapshot *snapshot)
{
	int err = resolve_open_by_path(inode, flags, out, snapshot);
	if (err == -EWOULDBLOCK) { /* on someone's F_SETLEASE */
		thread_will_sleep();
		exposure_await_review(inode);
	} else if (err != -ESTALE || (!retried && (inode->displaced || inode_has_name(inode)))) {
		return err;
	}

	err = open_regardless_of_path(inode, flags, asked, out);
	if (err)
		return err;
	err = backing_stat((*out)->fd, "", FROM_SERVER, snapshot);
	if (err)
		descriptor_put(*out);
	return err;
}

/* May add to `flags`. */
static int open_backing(struct inode *inode, int *flags, int asked, bool retried,
			struct descriptor **out, struct stat_snapshot *snapshot)
{
	if (!flags_write(*flags) && store_reads_bypass_cache(inode, *flags)) {
		int err = open_and_stat(inode, *flags | O_DIRECT, asked, retried, out, snapshot);
		if (err != -EINVAL)
			return err;
	}
	int err = open_and_stat(inode, *flags, asked, retried, out, snapshot);
	if (err != -EPERM || !(asked & ~*flags & O_APPEND))
		return err;
	*flags |= O_APPEND; /* the file may be append-only */
	return open_and_stat(inode, *flags, asked, retried, out, snapshot);
}

/* A server may refuse what the mode allows, so it is asked once about each user and set of groups.
 * That takes one round trip at most, where an open and its close take three. */
static bool server_grants(struct inode *inode)
{
	if (inode->state->openers.reader == creds_digest())
		return true;
	struct descriptor *file;
	if (resolve_inode(inode, &file))
		return false;
	bool granted = backing_may_read(file->fd);
	descriptor_put(file);
	if (granted)
		openers_note_reader(&inode->state->openers, false);
	return granted;
}

/* If nothing changes behind the mount, the stamp is the one that the lookup found, and the kernel's
 * permission check is as good as a local store's. The file is opened if a read misses the pool. */
static bool needs_no_store(struct inode *inode, int flags)
{
	if (inode->fs->check_outside || flags != O_RDONLY)
		return false;
	struct stat_snapshot snapshot;
	if (!inode->state &&
	    (resolve_stat(inode, FROM_CACHE, &snapshot) || file_state_create(inode, &snapshot)))
		return false;
	return !inode->state->openers.mappers && file_state_is_current(inode->state) &&
	       (!inode_is_remote(inode) || server_grants(inode));
}

/* A small file of a volume is likely to come from the pool, and needs only its stamp and the right
 * to read it. That spares an NFS server the OPEN and the CLOSE, and on later opens the ACCESS.
 * One that has changed since its lookup may have been renamed, and is left to a real open. */
static bool locate_backing(struct inode *inode, int flags, struct descriptor **out,
			   struct stat_snapshot *snapshot)
{
	const struct store *store = inode->store;
	if (!inode->fs->volume || !store->known || !store->traits.nfs ||
	    (inode->state && inode->state->openers.mappers) || flags != O_RDONLY ||
	    inode->reported_size > SMALL_FILE_BYTES ||
	    resolve_open_by_path(inode, O_PATH, out, snapshot))
		return false;
	const struct stat *found = &snapshot->attributes;
	if (found->st_nlink && found->st_size <= SMALL_FILE_BYTES &&
	    (uint32_t)clock_nanoseconds(found->st_ctim) == inode->reported_ctime &&
	    backing_may_read((*out)->fd))
		return true;
	descriptor_put(*out);
	return false;
}

static void end_try(struct inode *inode, bool retried)
{
	estale_retry_end(inode->fs, creds_current().thread);
	if (retried)
		estale_retry_release(inode);
}

/* The kernel goes by the mount's flags, and knows nothing of the store's. */
static bool may_run(const struct inode *inode)
{
	return !inode_is_barred(inode, ST_NOEXEC) &&
	       !(inode->set_id && inode_is_barred(inode, ST_NOSUID));
}

static int open_inode(fuse_req_t req, struct fuse_file_info *file, struct inode *inode,
		      bool retried)
{
	int asked = file->flags;
	int flags = backing_flags(asked) | (S_ISDIR(inode->type) ? O_DIRECTORY : 0);
	if (asked & OPEN_TO_EXECUTE && !may_run(inode))
		return -EACCES;
	exposure_review(inode);
	if (needs_no_store(inode, flags)) {
		end_try(inode, retried);
		return finish(req, file, inode, flags, NULL, retried);
	}

	struct descriptor *descriptor;
	struct stat_snapshot snapshot;
	int err = 0;
	if (retried || !locate_backing(inode, flags, &descriptor, &snapshot))
		err = open_backing(inode, &flags, asked, retried, &descriptor, &snapshot);
	end_try(inode, retried);
	if (err)
		return err;
	if (S_ISDIR(inode->type))
		return finish(req, file, inode, flags, descriptor, retried);

	err = file_state_create(inode, &snapshot)
		      ?: file_state_revalidate(inode->state, &snapshot, SEEN_AT_OPEN,
					       (struct span){ 0 });
	if (err) {
		descriptor_put(descriptor);
		return err;
	}
	if (flags == O_RDONLY && !(asked & OPEN_TO_EXECUTE))
		openers_note_reader(&inode->state->openers, true);
	if (flags == O_RDONLY)
		holes_fill_for_reader(inode->state, descriptor->fd, &snapshot.attributes);
	return finish(req, file, inode, flags, descriptor, retried);
}

static void on_open(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	bool retried = estale_retry_matches(inode->fs, creds_current().thread, node);
	int err = open_inode(req, file, inode, retried);
	if (err)
		refuse(req, node, err, retried);
	else if (reply_opened(req, NULL, file))
		handle_close(handle_of(file));
}

/* `name` is NULL for O_TMPFILE. */
static int create_backing(struct inode *parent, const char *name, int asked, mode_t mode,
			  struct descriptor **out)
{
	if (name && strlen(name) > NAME_BYTES_MAX)
		return -ENAMETOOLONG;
	struct descriptor *directory;
	int err = resolve_inode(parent, &directory);
	if (err)
		return err;

	/* The name may have appeared behind the mount since the kernel looked, as anything. */
	int flags = backing_flags(asked) | (asked & O_EXCL) |
		    (name ? O_CREAT | O_NOFOLLOW | O_NONBLOCK | (asked & O_TRUNC) : O_TMPFILE);
	err = request_check()
		      ?: descriptor_open(directory->all, directory->fd, name ? name : ".", flags,
					 mode, out);
	descriptor_put(directory);
	return err == -ELOOP || err == -ENXIO ? -ESTALE : err;
}

/* A file without a name cannot be opened again if its handle's descriptor is closed. */
static int anchor_nameless(struct inode *inode, const struct descriptor *descriptor)
{
	struct descriptor *anchor;
	int err = descriptor_reopen(descriptor, O_PATH, &anchor);
	if (err)
		return err;
	err = descriptor_keep(anchor, &inode->anchor, RANK_KEPT);
	descriptor_put(anchor);
	return err;
}

/* Counts a lookup of the inode. */
static int create_inode(struct inode *parent, const char *name, struct descriptor *descriptor,
			struct inode **out, struct fuse_entry_param *entry)
{
	struct stat_snapshot snapshot;
	int err = entry_adopt(parent, name, descriptor->fd, out, &snapshot);
	if (err)
		return err;
	struct inode *inode = *out;
	err = S_ISREG(inode->type) ? file_state_create(inode, &snapshot) : -ESTALE;
	if (!err && !name)
		err = anchor_nameless(inode, descriptor);
	if (err) {
		inode_forget(inode, 1);
		return err;
	}
	file_state_revalidate(inode->state, &snapshot, SEEN_AT_CREATE, (struct span){ 0 });
	entry_describe(inode, &snapshot, WAIT_FOR_PAGES, entry);
	return 0;
}

static int create_and_reply(fuse_req_t req, struct inode *parent, const char *name, mode_t mode,
			    struct fuse_file_info *file, bool retried)
{
	struct descriptor *descriptor;
	struct inode *inode;
	struct fuse_entry_param entry;
	int err = create_backing(parent, name, file->flags, mode, &descriptor);
	if (err)
		return err;
	err = create_inode(parent, name, descriptor, &inode, &entry);
	if (err) {
		descriptor_put(descriptor);
		return err;
	}
	err = finish(req, file, inode, backing_flags(file->flags), descriptor, retried);
	bool unheard = !err && reply_opened(req, &entry, file);
	if (unheard)
		handle_close(handle_of(file));
	if (err || unheard)
		inode_forget(inode, 1);
	return err;
}

static void on_create(fuse_req_t req, fuse_ino_t node, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	struct inode *parent = handler_begin(req, node);
	if (!parent)
		return;
	bool retried = estale_retry_matches(parent->fs, creds_current().thread, node);
	estale_retry_end(parent->fs, creds_current().thread);
	if (mode & S_ISGID)
		creds_complete();
	mode = creds_mask(mode, fuse_req_ctx(req)->umask);
	if ((file->flags & O_TMPFILE) == O_TMPFILE)
		name = NULL;

	int err = create_and_reply(req, parent, name, mode, file, retried);
	if (err)
		refuse(req, node, err, retried);
	entry_changed(parent, name);
}

#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17)
static void on_tmpfile(fuse_req_t req, fuse_ino_t node, mode_t mode, struct fuse_file_info *file)
{
	on_create(req, node, NULL, mode, file);
}
#endif

/* NFS tells a close only of errors that no one has heard, as our own writeback may have. Waiting
 * for writeback gives all since this descriptor was opened. */
static int flush_store(int fd)
{
	int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	int err = (copy < 0 ? fdatasync(fd) : close(copy)) ? -errno : 0;
	return sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_AFTER) && !err ? -errno : err;
}

/* Gets the handle's writes to the server, as closing the bare file would, and stamps them. */
static int push_writes(struct handle *handle)
{
	struct inode *inode = handle->inode;
	bool remote = inode_is_remote(inode);
	if (!remote && inode->fs->check_outside)
		return 0;
	if (remote)
		thread_will_sleep();
	struct descriptor *file;
	int err = handle_plain(handle, &file);
	if (err)
		return err;
	err = remote ? flush_store(file->fd) : 0;
	if (err)
		lost_writes_record(inode->state, err);
	file_state_restamp(inode->state, file->fd);
	descriptor_put(file);
	return err;
}

/* The close of each copy of a descriptor waits for the writes, and hears if they were lost. */
static int finish_writing(struct handle *handle)
{
	if (pthread_mutex_trylock(&handle->lock)) {
		thread_will_sleep();
		pthread_mutex_lock(&handle->lock);
	}
	int err = 0;
	if (atomic_exchange(&handle->wrote, false)) {
		err = push_writes(handle);
		change_writer_closed(handle->inode->state);
	}
	pthread_mutex_unlock(&handle->lock);
	return err;
}

static void on_flush(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
	(void)node;
	struct handle *handle = handle_of(file);
	if (handle->backing_id && (handle->flags & O_ACCMODE) == O_RDWR)
		handle->wrote = true; /* its mapping may have */
	int err = creds_assume(handle->opener) ?: finish_writing(handle);
	handle->closed_at = clock_now();
	locks_release_owner(handle, file->lock_owner);
	int loss = flags_write(handle->flags)
			   ? lost_writes_at_close(handle->inode->state, &handle->losses_seen)
			   : 0;
	reply_status(req, err ? err : loss);
}

static void on_release(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
	(void)node;
	struct handle *handle = handle_of(file);
	/* A mapping can outlast the last close. Only the log is left to hear of an error. */
	if (handle->wrote && !creds_assume(handle->opener))
		finish_writing(handle);
	locks_release_handle(handle);
	handle_close(handle);
	reply_status(req, 0);
}

void add_open_operations(struct fuse_lowlevel_ops *operations)
{
	operations->open = on_open;
	operations->opendir = on_open;
	operations->create = on_create;
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17)
	operations->tmpfile = on_tmpfile;
#endif
	operations->flush = on_flush;
	operations->release = on_release;
	operations->releasedir = on_release;
}

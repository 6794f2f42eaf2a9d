/* Opening, creating and closing files and directories. */
#include <stdlib.h>
#include <unistd.h>

#include "base/thread.h"
#include "fs/breadth.h"
#include "fs/handle.h"
#include "fs/locks.h"
#include "fs/naming.h"
#include "fs/notifier.h"
#include "fs/operations.h"
#include "fs/reach.h"
#include "fs/request.h"
#include "fs/second_try.h"
#include "fs/sharing.h"

enum {
	/* Not O_APPEND, since a mapping's pages are written through any handle; nor O_SYNC, for
	 * which the kernel sends FSYNC. */
	PASSED_FLAGS = O_ACCMODE | O_NOATIME,
	OPEN_TO_EXECUTE = 040, /* the kernel's __FMODE_EXEC, which no program can pass */
	SMALL_FILE_BYTES = 256 * 1024,
};

/* A reply that may have to wait until the kernel's stale pages are gone. */
struct opening {
	struct parked parked;
	fuse_req_t request;
	struct handle *handle;
	struct fuse_file_info file;
	struct fuse_entry_param entry; /* of a file just created */
	bool send_back, drops_pages;
};

static void refuse(fuse_req_t request, fuse_ino_t node, int err, bool second_try)
{
	if (err == -ESTALE && !second_try)
		second_try_expect(fuse_req_userdata(request), request_caller(request).thread, node);
	reply_status(request, err);
}

static void answer(struct parked *parked)
{
	struct opening *opening = container_of(parked, struct opening, parked);
	struct inode *inode = opening->handle->inode;
	if (opening->send_back) {
		fuse_ino_t node = inode_node(inode);
		content_send_back(inode->content, request_caller(opening->request).thread);
		handle_close(opening->handle);
		refuse(opening->request, node, -ESTALE, false);
	} else if (!opening->entry.ino) {
		if (REPLY(open, opening->request, &opening->file))
			handle_close(opening->handle);
	} else if (REPLY(create, opening->request, &opening->entry, &opening->file)) {
		handle_close(opening->handle);
		inode_forget(inode, 1);
	}
	free(opening);
}

/* FLUSH doubles the cost of opening a cached file, and a reader needs it only to release its
 * process's locks. So readers go without until the first lock is taken on this mount. */
static void spare_flush(struct handle *handle, struct fuse_file_info *file)
{
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 11)
	const struct inode *inode = handle->inode;
	handle->closes_silently = !inode->content->writers && !inode->fs->locks_used;
	file->noflush = handle->closes_silently;
#else
	(void)handle;
	(void)file;
#endif
}

/* Takes over `opening`, unless it fails. */
static int finish(struct opening *opening, struct inode *inode, int flags,
		  struct descriptor *descriptor)
{
	struct handle *handle = handle_create(inode, flags, descriptor);
	descriptor_put(descriptor);
	if (!handle)
		return -ENOMEM;
	opening->handle = handle;
	opening->file.fh = (uintptr_t)handle;
	opening->parked.resume = answer;
	if (S_ISDIR(inode->type)) {
		opening->file.cache_readdir = opening->file.keep_cache = !inode->fs->check_outside;
		answer(&opening->parked);
		return 0;
	}
	classifier_place(inode);
	opening->file.keep_cache = !opening->drops_pages;
	if (opening->drops_pages)
		notifier_dropping(inode->content);
	spare_flush(handle, &opening->file);
	sharing_opened(inode->content);
	breadth_choose(inode->fs, opening->request, inode->content->size);
	notifier_after(inode->fs->notifier, inode->content, &opening->parked);
	return 0;
}

static int open_regardless_of_path(struct inode *inode, int flags, int asked,
				   struct descriptor **out)
{
	int err = reach_open(inode, flags | (asked & O_NONBLOCK), out);
	if (err != -EACCES || !(asked & OPEN_TO_EXECUTE))
		return err;

	/* A program may be run by those who may not read it. */
	struct descriptor *program;
	err = reach_inode(inode, &program);
	if (err)
		return err;
	err = AS_CALLER(
		faccessat(AT_FDCWD, backing_path(program->source.fd).text, X_OK, AT_EACCESS));
	descriptor_put(program);
	return err ? err : reach_open_again(inode, flags, out);
}

static int open_and_look(struct inode *inode, int flags, int asked, bool second_try,
			 struct descriptor **out, struct sighting *sighting)
{
	int err = reach_open_by_path(inode, flags, out, sighting);
	if (err == -EWOULDBLOCK) /* on someone's lease */
		thread_will_sleep();
	else if (err != -ESTALE || (!second_try && inode_has_name(inode)))
		return err;

	err = open_regardless_of_path(inode, flags, asked, out);
	if (err)
		return err;
	err = backing_look((*out)->source.fd, "", FROM_SERVER, sighting);
	if (err)
		descriptor_put(*out);
	return err;
}

/* May add to `flags`. */
static int open_backing(struct inode *inode, int *flags, int asked, bool second_try,
			struct descriptor **out, struct sighting *sighting)
{
	if (!flags_write(*flags) && reads_go_direct(inode, *flags)) {
		int err = open_and_look(inode, *flags | O_DIRECT, asked, second_try, out, sighting);
		if (err != -EINVAL)
			return err;
	}
	int err = open_and_look(inode, *flags, asked, second_try, out, sighting);
	if (err != -EPERM || !(asked & O_APPEND))
		return err;
	*flags |= O_APPEND; /* the file may be append-only */
	return open_and_look(inode, *flags, asked, second_try, out, sighting);
}

/* A server may refuse what the mode allows, so it is asked once about each user. That takes one
 * round trip at most, where an open and its close take three. */
static bool server_grants(struct inode *inode)
{
	if (inode->content->reader == caller_current().user + 1)
		return true;
	struct descriptor *file;
	if (reach_inode(inode, &file))
		return false;
	bool granted = backing_may_read(file->source.fd);
	descriptor_put(file);
	if (granted)
		inode->content->reader = caller_current().user + 1;
	return granted;
}

/* If nothing changes behind the mount, the stamp is the one that the lookup found, and the kernel's
 * permission check is as good as a local store's. The file is opened if a read misses the pool. */
static bool needs_no_store(struct inode *inode, int flags)
{
	struct fs *fs = inode->fs;
	if (fs->check_outside || flags != O_RDONLY)
		return false;
	if (!inode->content) {
		struct sighting sighting;
		if ((fs->volume && !naming_store(fs->volume, &inode->key)) ||
		    reach_look(inode, FROM_CACHE, &sighting) || content_create(inode, &sighting))
			return false;
	}
	return !inode->content->telling.untold && (!inode->remote || server_grants(inode));
}

/* A small file of a volume is likely to come from the pool, and needs only its stamp and the right
 * to read it. That spares an NFS server the OPEN and the CLOSE, and on later opens the ACCESS.
 * One that has changed since its lookup may have been renamed, and is left to a real open. */
static bool locate_backing(struct inode *inode, int flags, struct descriptor **out,
			   struct sighting *sighting)
{
	struct naming *volume = inode->fs->volume;
	const struct store *store = volume ? naming_store(volume, &inode->key) : NULL;
	if (!store || !store->traits.nfs || flags != O_RDONLY ||
	    inode->told_size > SMALL_FILE_BYTES || reach_open_by_path(inode, O_PATH, out, sighting))
		return false;
	const struct stat *found = &sighting->attributes;
	if (found->st_nlink && found->st_size <= SMALL_FILE_BYTES &&
	    (uint32_t)clock_nanoseconds(found->st_ctim) == inode->told_change &&
	    backing_may_read((*out)->source.fd))
		return true;
	descriptor_put(*out);
	return false;
}

static void end_try(struct inode *inode, bool second_try)
{
	second_try_end(inode->fs, caller_current().thread);
	if (second_try)
		second_try_release(inode);
}

static int open_inode(struct opening *opening, struct inode *inode, bool second_try)
{
	int asked = opening->file.flags;
	int flags = (asked & PASSED_FLAGS) | (S_ISDIR(inode->type) ? O_DIRECTORY : 0);
	if (needs_no_store(inode, flags)) {
		end_try(inode, second_try);
		return finish(opening, inode, flags, NULL);
	}

	struct descriptor *descriptor;
	struct sighting sighting;
	int err = 0;
	if (second_try || !locate_backing(inode, flags, &descriptor, &sighting))
		err = open_backing(inode, &flags, asked, second_try, &descriptor, &sighting);
	end_try(inode, second_try);
	if (err)
		return err;
	if (inode->fs->volume)
		naming_meet(inode->fs->volume, &inode->key, descriptor->source.fd);
	if (S_ISDIR(inode->type))
		return finish(opening, inode, flags, descriptor);

	err = content_create(inode, &sighting);
	if (err) {
		descriptor_put(descriptor);
		return err;
	}
	opening->drops_pages = content_observe(inode, &sighting, SEEN_AT_OPEN);
	if (flags == O_RDONLY && !(asked & OPEN_TO_EXECUTE)) {
		inode->content->reader = caller_current().user + 1;
		inode->content->was_read = true;
	}
	opening->send_back = !second_try && content_wants_lookup(inode->content);
	return finish(opening, inode, flags, descriptor);
}

static struct opening *new_opening(fuse_req_t request, const struct fuse_file_info *file)
{
	struct opening *opening = malloc(sizeof(*opening));
	if (opening)
		*opening = (struct opening){ .request = request, .file = *file };
	return opening;
}

static void on_open(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file)
{
	struct inode *inode = request_begin(request, node);
	if (!inode)
		return;
	bool second_try = second_try_is(inode->fs, caller_current().thread, node);
	struct opening *opening = new_opening(request, file);
	int err = opening ? open_inode(opening, inode, second_try) : -ENOMEM;
	if (err) {
		free(opening);
		refuse(request, node, err, second_try);
	}
}

/* `name` is NULL for O_TMPFILE. */
static int create_backing(struct inode *parent, const char *name, int asked, mode_t mode,
			  struct descriptor **out)
{
	if (name && strlen(name) > NAME_BYTES_MAX)
		return -ENAMETOOLONG;
	struct descriptor *directory;
	int err = reach_inode(parent, &directory);
	if (err)
		return err;

	/* The name may have appeared behind the mount since the kernel looked, as anything. */
	int flags = (asked & (PASSED_FLAGS | O_EXCL)) |
		    (name ? O_CREAT | O_NOFOLLOW | O_NONBLOCK | (asked & O_TRUNC) : O_TMPFILE);
	err = descriptor_open(directory->all, directory->source.fd, name ? name : ".", flags, mode,
			      out);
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

static int create_inode(struct opening *opening, struct inode *parent, const char *name,
			mode_t mode)
{
	struct descriptor *descriptor;
	int err = create_backing(parent, name, opening->file.flags, mode, &descriptor);
	if (err)
		return err;

	struct inode *inode = NULL;
	struct sighting sighting;
	err = entry_adopt(parent, name, descriptor->source.fd, &inode, &sighting);
	if (err) {
		descriptor_put(descriptor);
		return err;
	}
	err = S_ISREG(inode->type) ? content_create(inode, &sighting) : -ESTALE;
	if (!err && !name)
		err = anchor_nameless(inode, descriptor);
	if (err) {
		descriptor_put(descriptor);
	} else {
		opening->drops_pages = content_observe(inode, &sighting, SEEN_AT_OPEN);
		entry_describe(inode, &sighting, &opening->entry);
		err = finish(opening, inode, opening->file.flags & PASSED_FLAGS, descriptor);
	}
	if (err)
		inode_forget(inode, 1);
	return err;
}

static void on_create(fuse_req_t request, fuse_ino_t node, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	struct inode *parent = request_begin(request, node);
	if (!parent)
		return;
	bool second_try = second_try_is(parent->fs, caller_current().thread, node);
	second_try_end(parent->fs, caller_current().thread);
	if (mode & S_ISGID)
		caller_complete();
	mode = caller_mask(mode, fuse_req_ctx(request)->umask);
	if ((file->flags & O_TMPFILE) == O_TMPFILE)
		name = NULL;

	struct opening *opening = new_opening(request, file);
	int err = opening ? create_inode(opening, parent, name, mode) : -ENOMEM;
	if (err) {
		free(opening);
		refuse(request, node, err, second_try);
	}
}

#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17)
static void on_tmpfile(fuse_req_t request, fuse_ino_t node, mode_t mode,
		       struct fuse_file_info *file)
{
	on_create(request, node, NULL, mode, file);
}
#endif

/* Gets the handle's writes to the server, as closing the bare file would, and stamps them. */
static int push_writes(struct handle *handle)
{
	struct inode *inode = handle->inode;
	if (!inode->remote && inode->fs->check_outside)
		return 0;
	if (inode->remote)
		thread_will_sleep();
	struct descriptor *file;
	int err = handle_plain(handle, &file);
	if (err)
		return err;
	if (inode->remote) {
		int copy = fcntl(file->source.fd, F_DUPFD_CLOEXEC, 0);
		err = (copy < 0 ? fdatasync(file->source.fd) : close(copy)) ? -errno : 0;
	}
	if (err)
		content_invalidate(inode->content, 0, TO_THE_END);
	content_restamp(inode->content, file->source.fd);
	descriptor_put(file);
	return err;
}

static int finish_writing(struct handle *handle)
{
	if (!atomic_exchange(&handle->wrote, false))
		return 0;
	int err = push_writes(handle);
	content_closed(handle->inode->content);
	return err;
}

static void on_flush(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file)
{
	(void)node;
	struct handle *handle = handle_of(file);
	int err = caller_assume(handle->opener);
	if (!err)
		err = finish_writing(handle);
	handle->closed_at = clock_now();
	locks_release_owner(handle, file->lock_owner);
	reply_status(request, err);
}

static void on_release(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *file)
{
	(void)node;
	struct handle *handle = handle_of(file);
	const struct content *content = handle->inode->content;
	if (handle->inode->remote || (content && content->deleted))
		thread_will_sleep(); /* closing asks the server, or frees the file's blocks */
	/* A mapping can outlast the last close. Nobody is left to hear of an error. */
	if (handle->wrote && !caller_assume(handle->opener))
		finish_writing(handle);
	locks_release_handle(handle);
	handle_close(handle);
	reply_status(request, 0);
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

/* Reading directories. Offsets are the backing store's own, so they survive a reopening. */
#include <dirent.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/io/handle.h"
#include "fs/ops/entry.h"
#include "fs/ops/fresh_names.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

/* A plain listing asks the store nothing about its entries, so one that is stuck must not hold it
 * up. After this long the kernel gets the names with whichever attributes are ready. */
#define ATTRIBUTES_NS (20 * MILLISECOND)

enum {
	REPLY_BYTES_MAX = 128 * 1024,
	LISTERS_MOST = 2, /* in one directory; it bounds the threads that a stuck entry can take */
};

/* Entries that have been read but not yet given. Under the handle's lock. */
struct dir_buffer {
	off_t offset; /* of the entry at `used` */
	size_t used, length;
	_Alignas(struct dirent64) char entries[8192];
};

struct readdir_reply {
	fuse_req_t req;
	struct inode *parent;
	int directory;
	bool plus;
	char *bytes;
	size_t used, size;
};

/* Gives the next entry, without moving past it; or NULL at the end. */
static int peek(struct dir_buffer *buffer, int directory, const struct dirent64 **out)
{
	if (buffer->used == buffer->length) {
		if (lseek(directory, buffer->offset, SEEK_SET) < 0)
			return -errno;
		ssize_t length =
			AS_CALLER(getdents64(directory, buffer->entries, sizeof(buffer->entries)));
		if (length < 0)
			return (int)length;
		buffer->used = 0;
		buffer->length = (size_t)length;
	}
	*out = buffer->length ? (const void *)&buffer->entries[buffer->used] : NULL;
	return 0;
}

static bool is_dots(const char *name)
{
	return !strcmp(name, ".") || !strcmp(name, "..");
}

/* Returns whether there was room. */
static bool add(struct readdir_reply *reply, const struct dirent64 *found)
{
	const char *name = found->d_name;
	char *at = reply->bytes + reply->used;
	size_t size = reply->plus ? fuse_add_direntry_plus(reply->req, NULL, 0, name, NULL, 0)
				  : fuse_add_direntry(reply->req, NULL, 0, name, NULL, 0);
	if (size > reply->size - reply->used)
		return false;

	const struct fuse_entry_param entry = {
		.attr.st_mode = DTTOIF(found->d_type),
		.attr.st_ino = inode_shown_number(reply->parent, found->d_ino),
	};
	if (reply->plus)
		fuse_add_direntry_plus(reply->req, at, size, name, &entry, found->d_off);
	else
		fuse_add_direntry(reply->req, at, size, name, &entry.attr, found->d_off);
	reply->used += size;
	return true;
}

static int fill(struct readdir_reply *reply, struct handle *handle, off_t offset)
{
	bool first = !handle->buffer;
	if (first && !(handle->buffer = malloc(sizeof(*handle->buffer))))
		return -ENOMEM;
	struct dir_buffer *buffer = handle->buffer;
	if (first || !offset || offset != buffer->offset) {
		buffer->offset = offset;
		buffer->used = buffer->length = 0;
	}

	const struct dirent64 *found = NULL;
	int err;
	while (!(err = peek(buffer, reply->directory, &found)) && found && add(reply, found)) {
		buffer->offset = found->d_off;
		buffer->used += found->d_reclen;
	}
	return reply->used ? 0 : err; /* the next request meets the error again */
}

/* Returns false once the reply has gone. */
static bool add_attributes(struct readdir_reply *reply, void *record, const char *name)
{
	struct inode *inode;
	struct fuse_entry_param entry;
	if (!*name || is_dots(name) || fresh_names_take(reply->parent) ||
	    entry_find_for_readdir(reply->parent, reply->directory, name, &inode, &entry))
		return !request_is_abandoned();
	bool taken = request_amend_fallback(record, &entry);
	if (!taken)
		inode_forget(inode, 1);
	return taken;
}

/* Returns false if the reply has gone already. */
static bool add_all_attributes(struct readdir_reply *reply)
{
	struct inode *parent = reply->parent;
	const struct fs *fs = parent->fs;
	if (!reply->used || !parent->store->known || parent->store->traits.automounts ||
	    inodes_count(parent->fs) >= fs->listed_inodes_most)
		return true;
	bool open = true;
	if (++parent->listers <= LISTERS_MOST) {
		request_set_fallback(reply->bytes, reply->used, clock_now() + ATTRIBUTES_NS);
		for (size_t at = 0; open && at < reply->used;) {
			char name[NAME_BYTES_MAX + 1], *record = reply->bytes + at;
			at += protocol_dirent_name(record, name, sizeof(name));
			open = add_attributes(reply, record, name);
		}
		open = request_cancel_fallback();
	}
	parent->listers--;
	return open;
}

static void list(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
		 struct fuse_file_info *file, bool plus)
{
	struct inode *inode = handler_begin(req, node);
	if (!inode)
		return;
	struct readdir_reply reply = {
		.req = req, .parent = inode, .plus = plus, .size = min_u64(size, REPLY_BYTES_MAX)
	};
	reply.bytes = malloc(reply.size);
	struct descriptor *directory = NULL;
	int err = reply.bytes ? handle_plain(handle_of(file), &directory) : -ENOMEM;
	if (!err) {
		reply.directory = directory->fd;
		pthread_mutex_lock(&handle_of(file)->lock); /* an abandoned one may be at it */
		err = fill(&reply, handle_of(file), offset);
		pthread_mutex_unlock(&handle_of(file)->lock);
		if (!err && plus && !add_all_attributes(&reply))
			err = -EINTR;
		descriptor_put(directory);
	}
	REPLY_OR_FAIL(err, buf, req, reply.bytes, reply.used);
	free(reply.bytes);
}

static void on_readdir(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
		       struct fuse_file_info *file)
{
	list(req, node, size, offset, file, false);
}

static void on_readdirplus(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
			   struct fuse_file_info *file)
{
	list(req, node, size, offset, file, true);
}

void add_readdir_operations(struct fuse_lowlevel_ops *operations)
{
	operations->readdir = on_readdir;
	operations->readdirplus = on_readdirplus;
}

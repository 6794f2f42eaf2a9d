/* Reading directories. Offsets are the backing store's own, so they survive a reopening. */
#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/io/handle.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

/* A plain listing asks the store nothing about its entries, so one that is stuck must not hold it
 * up. After this long the kernel gets the names with whichever attributes are ready. */
#define ATTRIBUTES_NS (20 * MILLISECOND)

enum {
	REPLY_BYTES_MAX = 128 * 1024,
	LISTERS_MOST = 2, /* in one directory; it bounds the threads that a stuck entry can take */
};

/* Entries that have been read but not yet given. Under the handle's turn. */
struct listing {
	off_t offset; /* of the entry at `used` */
	size_t used, length;
	_Alignas(struct dirent64) char entries[8192];
};

struct page {
	fuse_req_t request;
	struct inode *parent;
	int directory;
	bool plus;
	char *bytes;
	size_t used, size;
};

/* Gives the next entry, without moving past it; or NULL at the end. */
static int peek(struct listing *listing, int directory, const struct dirent64 **out)
{
	if (listing->used == listing->length) {
		if (lseek(directory, listing->offset, SEEK_SET) < 0)
			return -errno;
		ssize_t length = AS_CALLER(
			getdents64(directory, listing->entries, sizeof(listing->entries)));
		if (length < 0)
			return (int)length;
		listing->used = 0;
		listing->length = (size_t)length;
	}
	*out = listing->length ? (const void *)&listing->entries[listing->used] : NULL;
	return 0;
}

static bool is_dots(const char *name)
{
	return !strcmp(name, ".") || !strcmp(name, "..");
}

/* Returns whether there was room. */
static bool add(struct page *page, const struct dirent64 *found)
{
	const char *name = found->d_name;
	char *at = page->bytes + page->used;
	size_t size = page->plus ? fuse_add_direntry_plus(page->request, NULL, 0, name, NULL, 0)
				 : fuse_add_direntry(page->request, NULL, 0, name, NULL, 0);
	if (size > page->size - page->used)
		return false;

	const struct fuse_entry_param entry = {
		.attr.st_mode = DTTOIF(found->d_type),
		.attr.st_ino =
			shown_number(page->parent->fs, page->parent->key.device, found->d_ino),
	};
	if (page->plus)
		fuse_add_direntry_plus(page->request, at, size, name, &entry, found->d_off);
	else
		fuse_add_direntry(page->request, at, size, name, &entry.attr, found->d_off);
	page->used += size;
	return true;
}

static int fill(struct page *page, struct handle *handle, off_t offset)
{
	bool first = !handle->listing;
	if (first && !(handle->listing = malloc(sizeof(*handle->listing))))
		return -ENOMEM;
	struct listing *listing = handle->listing;
	if (first || !offset || offset != listing->offset) {
		listing->offset = offset;
		listing->used = listing->length = 0;
	}

	const struct dirent64 *found = NULL;
	int err;
	while (!(err = peek(listing, page->directory, &found)) && found && add(page, found)) {
		listing->offset = found->d_off;
		listing->used += found->d_reclen;
	}
	return page->used ? 0 : err; /* the next request meets the error again */
}

/* Returns false once the reply has gone. */
static bool add_attributes(struct page *page, struct fuse_direntplus *record)
{
	char name[NAME_BYTES_MAX + 1];
	snprintf(name, sizeof(name), "%.*s", (int)record->dirent.namelen, record->dirent.name);
	struct inode *inode;
	struct fuse_entry_param entry;
	if (record->dirent.namelen > NAME_BYTES_MAX || is_dots(name) ||
	    fresh_name_take(page->parent) ||
	    entry_list(page->parent, page->directory, name, &inode, &entry))
		return !call_is_abandoned();

	const struct fuse_entry_out out = { .nodeid = entry.ino,
					    .entry_valid = (uint64_t)entry.entry_timeout,
					    .attr_valid = (uint64_t)entry.attr_timeout,
					    .attr = protocol_attributes(&entry.attr) };
	struct fuse_direntplus whole = { out, record->dirent };
	whole.dirent.ino = entry.attr.st_ino;
	whole.dirent.type = IFTODT(entry.attr.st_mode);
	bool taken = call_amend(record, &whole, FUSE_NAME_OFFSET_DIRENTPLUS);
	if (!taken)
		inode_forget(inode, 1);
	return taken;
}

/* Returns false if the reply has gone already. */
static bool add_all_attributes(struct page *page)
{
	struct inode *parent = page->parent;
	const struct fs *fs = parent->fs;
	if (!page->used || !parent->store->known || parent->store->traits.automounts ||
	    inodes_count(parent->fs) >= fs->listed_inodes_most)
		return true;
	bool open = true;
	if (++parent->listers <= LISTERS_MOST) {
		call_offer(page->bytes, page->used, clock_now() + ATTRIBUTES_NS);
		for (size_t at = 0; open && at < page->used;) {
			struct fuse_direntplus *record = (void *)(page->bytes + at);
			at += FUSE_DIRENTPLUS_SIZE(record);
			open = add_attributes(page, record);
		}
		open = call_withdraw();
	}
	parent->listers--;
	return open;
}

static void list(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		 struct fuse_file_info *file, bool plus)
{
	struct inode *inode = request_begin(request, node);
	if (!inode)
		return;
	struct page page = { .request = request,
			     .parent = inode,
			     .plus = plus,
			     .size = min_u64(size, REPLY_BYTES_MAX) };
	page.bytes = malloc(page.size);
	struct descriptor *directory = NULL;
	int err = page.bytes ? handle_plain(handle_of(file), &directory) : -ENOMEM;
	if (!err) {
		page.directory = directory->fd;
		pthread_mutex_lock(&handle_of(file)->turn); /* an abandoned one may be at it */
		err = fill(&page, handle_of(file), offset);
		pthread_mutex_unlock(&handle_of(file)->turn);
		if (!err && plus && !add_all_attributes(&page))
			err = -EINTR;
		descriptor_put(directory);
	}
	if (err)
		reply_status(request, err);
	else
		REPLY(buf, request, page.bytes, page.used);
	free(page.bytes);
}

static void on_readdir(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		       struct fuse_file_info *file)
{
	list(request, node, size, offset, file, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
			   struct fuse_file_info *file)
{
	list(request, node, size, offset, file, true);
}

void add_listing_operations(struct fuse_lowlevel_ops *operations)
{
	operations->readdir = on_readdir;
	operations->readdirplus = on_readdirplus;
}

/* Reading directories. Offsets are the backing store's own, so they survive a reopening. */
#include <dirent.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/handle.h"
#include "fs/operations.h"
#include "fs/request.h"

enum { REPLY_BYTES_MAX = 128 * 1024 };

/* Entries that have been read but not yet given. The kernel lists through a handle one request at a
 * time, so this needs no lock. */
struct listing {
	off_t offset; /* of the entry at `used` */
	size_t used, length;
	_Alignas(struct dirent64) char entries[8192];
};

struct page {
	fuse_req_t request;
	struct inode *parent;
	int directory;
	bool plus, with_attributes;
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

	struct fuse_entry_param entry = { 0 };
	struct inode *inode;
	if (!page->with_attributes || is_dots(name) || fresh_name_take(page->parent) ||
	    entry_find(page->parent, page->directory, name, &inode, &entry)) {
		entry.attr.st_mode = DTTOIF(found->d_type);
		entry.attr.st_ino =
			shown_number(page->parent->fs, page->parent->key.device, found->d_ino);
	}
	if (page->plus)
		fuse_add_direntry_plus(page->request, at, size, name, &entry, found->d_off);
	else
		fuse_add_direntry(page->request, at, size, name, &entry.attr, found->d_off);
	page->used += size;
	return true;
}

static int fill(struct page *page, struct handle *handle, off_t offset)
{
	if (!handle->listing) {
		handle->listing = malloc(sizeof(*handle->listing));
		if (!handle->listing)
			return -ENOMEM;
		handle->listing->offset = -1;
	}
	struct listing *listing = handle->listing;
	if (!offset || offset != listing->offset) {
		listing->offset = offset;
		listing->used = listing->length = 0;
	}

	struct descriptor *directory;
	int err = handle_plain(handle, &directory);
	if (err)
		return err;
	page->directory = directory->source.fd;
	const struct dirent64 *found = NULL;
	while (!(err = peek(listing, page->directory, &found)) && found && add(page, found)) {
		listing->offset = found->d_off;
		listing->used += found->d_reclen;
	}
	descriptor_put(directory);
	/* Lookups have been counted for what is there. The next request meets the error again. */
	return page->used ? 0 : err;
}

static void list(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		 struct fuse_file_info *file, bool plus)
{
	struct inode *inode = request_begin(request, node);
	if (!inode)
		return;
	struct page page = {
		.request = request,
		.parent = inode,
		.plus = plus,
		.with_attributes = plus && inodes_count(inode->fs) < inode->fs->listed_inodes_most,
		.size = min_u64(size, REPLY_BYTES_MAX),
	};
	page.bytes = malloc(page.size);
	int err = page.bytes ? fill(&page, handle_of(file), offset) : -ENOMEM;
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

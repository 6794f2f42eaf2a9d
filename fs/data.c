/* Reading and changing the bytes of open files. Writes go straight through to the backing file. */
#include <sys/uio.h>
#include <unistd.h>

#include "base/thread.h"
#include "fs/cleaner.h"
#include "fs/handle.h"
#include "fs/jobs.h"
#include "fs/notifier.h"
#include "fs/operations.h"
#include "fs/request.h"
#include "fs/sharing.h"

#define READ_AHEAD_BYTES_MAX (32 * MIB) /* more than the reader ever holds for one stream */
#define COPY_STEP_BYTES (2 * MIB)
#define COPY_BYTES_MAX (2 * GIB - PAGE_BYTES) /* as for any system call */

/* How long a reply waits for the kernel to drop bytes that the backing file does not hold. */
#define AFTER_FAILURE_NS (100 * MILLISECOND)
#define AFTER_OUTSIDE_CHANGE_NS (2 * MILLISECOND)

static bool name_inode(void *inode, char *out, size_t size)
{
	return inode_path(inode, out, size);
}

/* By its key, since a small file may have a new node at each open. */
static void count_read(struct inode *inode, uint64_t start, size_t size, unsigned hits)
{
	uint64_t end = clamp_u64(inode->content->size, start, start + size);
	const struct file_read read = {
		.id = inode->by_key.key,
		.name = name_inode,
		.file = inode,
		.pages = (unsigned)max_u64(pages_in(end - start), hits),
		.hits = hits,
	};
	busiest_count(inode->fs->busiest, &read, clock_now());
}

/* An empty reply would make the kernel end the file where the request starts, and ignore the true
 * end from any read beside it. An error only stops its readahead: it asks again for the one page
 * that it needs, if any. */
static bool is_ahead_of_a_cut(const struct content *content, uint64_t start, size_t size, int flags)
{
	return content->telling.untold && start > content->size && size > (size_t)getpagesize() &&
	       !(flags & O_DIRECT);
}

static void on_read(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		    struct fuse_file_info *open_file)
{
	(void)node;
	struct handle *handle = handle_of(open_file);
	struct content *content = handle->inode->content;
	struct descriptor *file;
	uint64_t start = (uint64_t)offset;
	int err = is_ahead_of_a_cut(content, start, size, open_file->flags)
			  ? -EAGAIN
			  : caller_assume(handle->opener);
	if (!err)
		err = handle_for_loading(handle, &file);
	if (err) {
		reply_status(request, err);
		return;
	}

	struct inode *inode = inode_hold(handle->inode); /* the reader works on after replying */
	sharing_prepare(content);
	bool unsettled = !content_settle(content);
	if (unsettled)
		content_doubt(content, start, start + size);
	/* Even with O_DIRECT, since a mapping is filled through any handle. */
	notifier_reading(inode->fs->notifier, content, (struct span){ start, start + size });
	unsigned hits = reader_read(inode->fs->reader, request, &file->source, start, size,
				    content->size, open_file->flags & O_DIRECT);
	if (unsettled && file->source.read_ahead)
		content_doubt(content, start, start + size + READ_AHEAD_BYTES_MAX);
	count_read(inode, start, size, hits);
	handle_end_loading(file);
	inode_put(inode);
}

/* A change to a range of a file's bytes, through a handle. */
struct edit {
	struct handle *handle;
	struct inode *inode; /* held, so that the ticket can be handed back after the reply */
	struct descriptor *file;
	struct change change;
	struct ticket ticket;
};

static int edit_begin(struct edit *edit, struct handle *handle, uint64_t offset, uint64_t length)
{
	struct inode *inode = handle->inode;
	cleaner_throttle(inode->fs->cleaner);
	edit->handle = handle;
	int err = handle_plain(handle, &edit->file);
	if (err)
		return err;
	edit->inode = inode_hold(inode);
	if (inode->set_id)
		caller_complete();
	change_begin_writing(&edit->change, inode->content, edit->file->source.fd);

	/* Growth turns a partial last page into a whole one. */
	uint64_t start = min_u64(offset, edit->change.old_size);
	borrower_change_begin(inode->fs->borrower, &edit->ticket, inode->content->file, start,
			      length == TO_THE_END ? TO_THE_END : offset + length - start);
	return 0;
}

/* Call it before the reply. The backing store's cache now holds bytes [start, end). */
static void edit_made(struct edit *edit, uint64_t start, uint64_t end)
{
	struct fs *fs = edit->inode->fs;
	change_end(&edit->change, &(struct sighting){ 0 });
	descriptor_put(edit->file);
	edit->handle->wrote = true;
	edit->inode->content->written_bytes += end - min_u64(start, end);
	if (end > start) {
		cleaner_wrote(fs->cleaner, edit->inode->content, start, end);
		counter_add(fs->counters, COUNTER_writes_pages, pages_in(end) - start / PAGE_BYTES);
	}
}

static void edit_end(struct edit *edit, const struct written *written)
{
	borrower_change_end(edit->inode->fs->borrower, &edit->ticket, written);
	inode_put(edit->inode);
}

/* The kernel caches a write before it sends it, and keeps it even if it fails. */
static void retract(struct content *content, uint64_t start, uint64_t end)
{
	content_invalidate(content, start, end);
	notifier_wait(content, AFTER_FAILURE_NS);
}

/* Returns the bytes written, and leaves in *err what stopped it short. */
static size_t write_all(int fd, const char *bytes, size_t size, off_t offset, int flags, int *err)
{
	size_t done = 0;
	for (*err = 0; done < size && !*err;) {
		struct iovec rest = { (char *)bytes + done, size - done };
		ssize_t count =
			pwritev2(fd, &rest, 1, offset < 0 ? -1 : offset + (off_t)done, flags);
		if (count > 0)
			done += (size_t)count;
		else
			*err = count ? -errno : -EIO;
	}
	return done;
}

/* Someone behind the mount may have moved the end from where the kernel believes it is. Returns
 * where the bytes went. */
static uint64_t append(struct edit *edit, const char *bytes, size_t size, uint64_t expected,
		       size_t *done, int *err)
{
	int fd = edit->file->source.fd;
	*done = write_all(fd, bytes, size, -1, RWF_APPEND, err);
	off_t end = lseek(fd, 0, SEEK_CUR);
	uint64_t start = *done && end >= (off_t)*done ? (uint64_t)end - *done : expected;
	if (start != expected)
		content_invalidate(edit->change.content, min_u64(start, expected), TO_THE_END);
	edit->change.size = edit->change.old_size + *done;
	return start;
}

static void on_write(fuse_req_t request, fuse_ino_t node, const char *bytes, size_t size,
		     off_t offset, struct fuse_file_info *open_file)
{
	(void)node;
	struct handle *handle = handle_of(open_file);
	bool mapped = open_file->writepage; /* sent by no program in particular */
	int flags = mapped ? 0 : open_file->flags;
	struct edit edit;
	int err = caller_assume(mapped ? handle->opener : request_caller(request));
	if (!err)
		err = edit_begin(&edit, handle, (uint64_t)offset, size);
	if (err) {
		retract(handle->inode->content, (uint64_t)offset, (uint64_t)offset + size);
		reply_status(request, err);
		return;
	}

	uint64_t start = (uint64_t)offset;
	size_t done;
	/* The parts of one direct write arrive in any order, and may be followed by no FSYNC. */
	if (flags & O_APPEND && !(flags & O_DIRECT)) {
		start = append(&edit, bytes, size, start, &done, &err);
	} else {
		bool durable = flags & O_DIRECT && flags & O_DSYNC;
		if (durable)
			thread_will_sleep();
		done = write_all(edit.file->source.fd, bytes, size, offset, durable ? RWF_DSYNC : 0,
				 &err);
		edit.change.size = done ? start + done : 0;
	}
	edit_made(&edit, start, start + done);

	struct content *content = edit.change.content;
	struct written written = { .bytes = bytes,
				   .offset = start,
				   .length = done,
				   .file_size = content->size,
				   .job = job_of_request(request) };
	if (err)
		retract(content, start + done, start + size);
	else
		notifier_wait(content, AFTER_OUTSIDE_CHANGE_NS);
	if (!mapped && !(flags & O_DIRECT))
		notifier_written(edit.inode->fs->notifier, content,
				 (struct span){ (uint64_t)offset, (uint64_t)offset + size });
	if (err && (mapped || !done))
		reply_status(request, err);
	else
		REPLY(write, request, done);
	edit_end(&edit, err || flags & O_DIRECT || start != (uint64_t)offset ? NULL : &written);
}

static int allocate(struct handle *handle, int mode, off_t offset, off_t length)
{
	struct edit edit;
	uint64_t end = (uint64_t)offset + (uint64_t)length;
	bool erases = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
	if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
		return -EOPNOTSUPP;
	int err = erases ? edit_begin(&edit, handle, (uint64_t)offset, (uint64_t)length)
			 : edit_begin(&edit, handle, end, 0);
	if (err)
		return err;

	thread_will_sleep();
	err = AS_CALLER(fallocate(edit.file->source.fd, mode, offset, length));
	edit.change.size = err || mode & FALLOC_FL_KEEP_SIZE ? 0 : end;
	edit_made(&edit, 0, 0);
	/* The kernel takes a failure to have changed nothing. */
	if (err && err != -EOPNOTSUPP && erases)
		retract(edit.change.content, (uint64_t)offset, end);
	edit_end(&edit, NULL);
	return err;
}

static void on_fallocate(fuse_req_t request, fuse_ino_t node, int mode, off_t offset, off_t length,
			 struct fuse_file_info *open_file)
{
	if (request_begin(request, node))
		reply_status(request, allocate(handle_of(open_file), mode, offset, length));
}

static ssize_t copy_step(int from, off_t from_offset, struct handle *to, off_t to_offset,
			 size_t length)
{
	struct edit edit;
	uint64_t start = (uint64_t)to_offset;
	int err = edit_begin(&edit, to, start, length);
	if (err)
		return err;
	ssize_t count = AS_CALLER(
		copy_file_range(from, &from_offset, edit.file->source.fd, &to_offset, length, 0));
	edit.change.size = count > 0 ? start + (uint64_t)count : 0;
	edit_made(&edit, start, edit.change.size);
	edit_end(&edit, NULL);
	if (count > 0)
		posix_fadvise(from, from_offset - count, count, POSIX_FADV_DONTNEED);
	return count;
}

/* In steps, so that the dirty pages stay within their bound. */
static ssize_t copy(struct handle *from, off_t from_offset, struct handle *to, off_t to_offset,
		    size_t length)
{
	struct descriptor *source;
	ssize_t count = handle_plain(from, &source), done = 0;
	if (count)
		return count;
	thread_will_sleep();
	uint64_t size = from->inode->content->size;
	length = min_u64(min_u64(length, COPY_BYTES_MAX),
			 size - min_u64(size, (uint64_t)from_offset));
	while ((size_t)done < length) {
		count = copy_step(source->source.fd, from_offset + done, to, to_offset + done,
				  min_u64(length - (size_t)done, COPY_STEP_BYTES));
		if (count <= 0)
			break;
		done += count;
	}
	descriptor_put(source);
	return done ? done : count;
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from_node, off_t from_offset,
			       struct fuse_file_info *from, fuse_ino_t to_node, off_t to_offset,
			       struct fuse_file_info *to, size_t length, int flags)
{
	(void)to_node;
	(void)flags; /* Linux defines none */
	if (!request_begin(request, from_node))
		return;
	ssize_t count = copy(handle_of(from), from_offset, handle_of(to), to_offset, length);
	if (count < 0)
		reply_status(request, (int)count);
	else
		REPLY(write, request, (size_t)count);
}

static int synchronize(struct handle *handle, bool data_only)
{
	struct descriptor *file;
	int err = handle_whichever(handle, &file);
	if (err)
		return err;
	int fd = file->source.fd;
	thread_will_sleep();
	err = (data_only ? fdatasync(fd) : fsync(fd)) ? -errno : 0;

	struct content *content = handle->inode->content;
	if (content) {
		int earlier = atomic_exchange(&content->dirty.error, 0);
		err = err ? err : earlier;
		if (err) {
			/* Nothing says which writes were lost. */
			posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
			retract(content, 0, TO_THE_END);
		} else {
			cleaner_synced(handle->inode->fs->cleaner, content, fd);
		}
		content_restamp(content, fd);
	}
	descriptor_put(file);
	return err;
}

static void on_fsync(fuse_req_t request, fuse_ino_t node, int data_only,
		     struct fuse_file_info *open_file)
{
	if (request_begin(request, node))
		reply_status(request, synchronize(handle_of(open_file), data_only));
}

static void on_lseek(fuse_req_t request, fuse_ino_t node, off_t offset, int whence,
		     struct fuse_file_info *open_file)
{
	if (!request_begin(request, node))
		return;
	struct descriptor *file;
	off_t found = handle_whichever(handle_of(open_file), &file);
	if (!found) {
		found = AS_CALLER(lseek(file->source.fd, offset, whence));
		descriptor_put(file);
	}
	if (found < 0)
		reply_status(request, (int)found);
	else
		REPLY(lseek, request, found);
}

void add_data_operations(struct fuse_lowlevel_ops *operations)
{
	operations->read = on_read;
	operations->write = on_write;
	operations->fallocate = on_fallocate;
	operations->copy_file_range = on_copy_file_range;
	operations->fsync = on_fsync;
	operations->fsyncdir = on_fsync;
	operations->lseek = on_lseek;
}

/* Changing the bytes of open files. Writes go straight through to the backing file. */
#include <sys/uio.h>
#include <unistd.h>

#include "fs/coherence/change.h"
#include "fs/coherence/holes.h"
#include "fs/fuse/thread_job.h"
#include "fs/io/handle.h"
#include "fs/io/writeback.h"
#include "fs/ops/operations.h"
#include "fs/request/handler.h"

#define COPY_STEP_BYTES (2 * MIB)
#define COPY_BYTES_MAX (2 * GIB - PAGE_BYTES) /* as for any system call */

/* A change to a range of a file's bytes, through a handle. */
struct edit {
	struct handle *handle;
	struct descriptor *file;
	struct store_change change;
	struct range_guard guard;
};

/* A store that is open to append does so whatever the offset, and fcntl may have ended that. */
static int open_for_edit(struct handle *handle, bool appends, struct descriptor **out)
{
	int err = handle_plain(handle, out);
	if (err || appends || !handle->append_only ||
	    !fcntl((*out)->fd, F_SETFL, handle->flags & ~O_APPEND))
		return err;
	err = -errno;
	descriptor_put(*out);
	return err;
}

static int edit_begin(struct edit *edit, struct handle *handle, struct span span,
		      enum write_path path, bool appends)
{
	struct inode *inode = handle->inode;
	writeback_throttle(inode->state);
	edit->handle = handle;
	int err = open_for_edit(handle, appends, &edit->file);
	if (err)
		return err;
	err = request_change_begin();
	if (err) {
		descriptor_put(edit->file);
		return err;
	}
	if (inode->set_id)
		creds_complete();
	change_begin_writing(&edit->change, inode->state, edit->file->fd, path,
			     appends ? UINT64_MAX : span.end);

	/* Growth turns a partial last page into a whole one. */
	uint64_t start = min_u64(span.start, edit->change.what.old_size);
	borrower_change_begin(inode->fs->borrower, &edit->guard, inode->state->file, start,
			      span.end - start);
	return 0;
}

/* Call it before the reply. The backing store's cache now holds these bytes. */
static void edit_made(struct edit *edit, struct span span)
{
	struct file_state *state = edit->change.state;
	struct fs *fs = state->inode->fs;
	change_end(&edit->change, &(struct stat_snapshot){ 0 });
	descriptor_put(edit->file);
	edit->handle->wrote = true;
	if (!span_empty(span)) {
		openers_note_write(&state->openers, span.end - span.start);
		writeback_wrote(state, span);
		counter_add(fs->counters, COUNTER_writes_pages,
			    pages_in(span.end) - span.start / PAGE_BYTES);
	}
	request_change_end();
}

static void edit_end(struct edit *edit, const struct written *written)
{
	borrower_change_end(edit->handle->inode->fs->borrower, &edit->guard, written);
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

/* Returns where the bytes went. Someone behind the mount may have moved the end from where the
 * kernel believes it is, so an append is left to the store. */
static struct span store_bytes(struct edit *edit, const char *bytes, struct span meant, int flags,
			       int *err)
{
	int fd = edit->file->fd;
	bool appends = flags & RWF_APPEND;
	if (flags & (RWF_DSYNC | RWF_SYNC))
		thread_will_sleep();
	size_t done = write_all(fd, bytes, meant.end - meant.start,
				appends ? -1 : (off_t)meant.start, flags, err);
	off_t end = appends && done ? lseek(fd, 0, SEEK_CUR) : -1;
	uint64_t start = end >= (off_t)done ? (uint64_t)end - done : meant.start;
	edit->change.what.size = appends ? edit->change.what.old_size + done
				 : done	 ? start + done
					 : 0;
	return (struct span){ start, start + done };
}

static enum write_path path_of(const struct fuse_file_info *open_file)
{
	if (open_file->writepage)
		return WRITE_MAPPED;
	if (handle_of(open_file)->watch.way != WAY_CACHED)
		return WRITE_UNCACHED;
	return open_file->flags & O_DIRECT ? WRITE_DIRECT : WRITE_CACHED;
}

/* The kernel follows only a cached write with the FSYNC that it needs. */
static int flags_for(enum write_path path, int flags)
{
	if (path == WRITE_MAPPED)
		return 0;
	int durability = (flags & O_SYNC) == O_SYNC ? RWF_SYNC : flags & O_DSYNC ? RWF_DSYNC : 0;
	return (flags & O_APPEND ? RWF_APPEND : 0) | (path == WRITE_CACHED ? 0 : durability);
}

static void on_write(fuse_req_t req, fuse_ino_t node, const char *bytes, size_t size, off_t offset,
		     struct fuse_file_info *open_file)
{
	(void)node;
	struct handle *handle = handle_of(open_file);
	struct file_state *state = handle->inode->state;
	enum write_path path = path_of(open_file);
	bool mapped = path == WRITE_MAPPED; /* sent by no program in particular */
	int flags = flags_for(path, open_file->flags);
	struct span meant = { (uint64_t)offset, (uint64_t)offset + size };
	struct span stored = { meant.start, meant.start };
	bool extends = flags & RWF_APPEND || file_state_may_end_at(state, meant.end - 1);
	if (path == WRITE_UNCACHED && !(flags & RWF_APPEND))
		pagecache_flush(state, meant);

	struct edit edit = { .change.what.path = path };
	int err = creds_assume(mapped ? handle->opener : handler_creds(req))
			  ?: edit_begin(&edit, handle, meant, path, flags & RWF_APPEND);
	bool begun = !err;
	if (begun) {
		stored = store_bytes(&edit, bytes, meant, flags, &err);
		edit_made(&edit, stored);
	}
	if (mapped && err)
		lost_writes_record(state, err);
	if (mapped)
		state->inode->fs->mapped_writes++;
	pagecache_written(state, &edit.change.what, meant, stored);

	struct written written = { .bytes = bytes,
				   .offset = stored.start,
				   .length = stored.end - stored.start,
				   .file_size = file_state_size(state),
				   .job = job_of_thread(fuse_req_ctx(req)->pid) };
	/* The kernel turns a short direct write into EIO, and takes no size from a failed one. */
	if (err && path == WRITE_DIRECT) {
		change_disown(state->inode);
		handle->undo_due |= extends && !request_is_abandoned();
	}
	if (err && (mapped || path == WRITE_DIRECT || !written.length))
		reply_status(req, err);
	else
		REPLY(write, req, written.length);
	bool cached = !err && (mapped || path == WRITE_CACHED) && stored.start == meant.start;
	if (begun)
		edit_end(&edit, cached ? &written : NULL);
}

static int allocate(struct handle *handle, int mode, off_t offset, off_t length)
{
	struct edit edit;
	uint64_t end = (uint64_t)offset + (uint64_t)length;
	bool erases = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
	if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
		return -EOPNOTSUPP;
	struct span span = { erases ? (uint64_t)offset : end, end };
	int err = edit_begin(&edit, handle, span, WRITE_NONE, handle->append_only);
	if (err)
		return err;

	thread_will_sleep();
	err = AS_CALLER(fallocate(edit.file->fd, mode, offset, length));
	edit.change.what.size = err || mode & FALLOC_FL_KEEP_SIZE ? 0 : end;
	edit_made(&edit, (struct span){ 0 });
	pagecache_extended(edit.change.state, edit.change.what.size, true);
	/* The kernel takes a failure to have changed nothing. */
	if (err && err != -EOPNOTSUPP)
		file_state_invalidate_now(edit.change.state, span);
	edit_end(&edit, NULL);
	return err;
}

static void on_fallocate(fuse_req_t req, fuse_ino_t node, int mode, off_t offset, off_t length,
			 struct fuse_file_info *open_file)
{
	if (handler_begin(req, node))
		reply_status(req, allocate(handle_of(open_file), mode, offset, length));
}

static ssize_t copy_step(int from, off_t from_offset, struct handle *to, off_t to_offset,
			 size_t length)
{
	struct edit edit;
	uint64_t start = (uint64_t)to_offset;
	int err = edit_begin(&edit, to, (struct span){ start, start + length }, WRITE_NONE, false);
	if (err)
		return err;
	ssize_t count = AS_CALLER(
		copy_file_range(from, &from_offset, edit.file->fd, &to_offset, length, 0));
	edit.change.what.size = count > 0 ? start + (uint64_t)count : 0;
	edit_made(&edit, (struct span){ start, edit.change.what.size });
	pagecache_extended(edit.change.state, edit.change.what.size, true);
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
	uint64_t size = file_state_size(from->inode->state);
	length = min_u64(min_u64(length, COPY_BYTES_MAX),
			 size - min_u64(size, (uint64_t)from_offset));
	while ((size_t)done < length) {
		count = copy_step(source->fd, from_offset + done, to, to_offset + done,
				  min_u64(length - (size_t)done, COPY_STEP_BYTES));
		if (count <= 0)
			break;
		done += count;
	}
	descriptor_put(source);
	return done ? done : count;
}

static void on_copy_file_range(fuse_req_t req, fuse_ino_t from_node, off_t from_offset,
			       struct fuse_file_info *from, fuse_ino_t to_node, off_t to_offset,
			       struct fuse_file_info *to, size_t length, int flags)
{
	(void)to_node;
	(void)flags; /* Linux defines none */
	if (!handler_begin(req, from_node))
		return;
	ssize_t count = copy(handle_of(from), from_offset, handle_of(to), to_offset, length);
	REPLY_OR_FAIL(count, write, req, (size_t)count);
}

static int synchronize(struct handle *handle, bool data_only)
{
	struct descriptor *file;
	int err = handle_whichever(handle, &file);
	if (err)
		return err;
	int fd = file->fd;
	thread_will_sleep();
	err = (data_only ? fdatasync(fd) : fsync(fd)) ? -errno : 0;

	struct file_state *state = handle->inode->state;
	if (state) {
		if (err && err != -EINVAL)
			lost_writes_record(state, err);
		if (lost_writes_count(&state->losses) != handle->losses_seen || err)
			posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
		else
			writeback_synced(state, fd);
		int loss = lost_writes_at_sync(state, &handle->losses_seen);
		err = err ? err : loss;
		file_state_restamp(state, fd);
	}
	descriptor_put(file);
	return err;
}

static void on_fsync(fuse_req_t req, fuse_ino_t node, int data_only,
		     struct fuse_file_info *open_file)
{
	if (handler_begin(req, node))
		reply_status(req, synchronize(handle_of(open_file), data_only));
}

static void on_lseek(fuse_req_t req, fuse_ino_t node, off_t offset, int whence,
		     struct fuse_file_info *open_file)
{
	if (!handler_begin(req, node))
		return;
	struct descriptor *file;
	off_t found = handle_whichever(handle_of(open_file), &file);
	if (!found) {
		holes_fill_for_seek(handle_of(open_file)->inode->state, file->fd, offset, whence);
		found = AS_CALLER(lseek(file->fd, offset, whence));
		descriptor_put(file);
	}
	REPLY_OR_FAIL(found, lseek, req, found);
}

void add_data_operations(struct fuse_lowlevel_ops *operations)
{
	operations->write = on_write;
	operations->fallocate = on_fallocate;
	operations->copy_file_range = on_copy_file_range;
	operations->fsync = on_fsync;
	operations->fsyncdir = on_fsync;
	operations->lseek = on_lseek;
}

#include "fs/io/read.h"

#include <sys/uio.h>

#include "fs/coherence/sharing.h"
#include "fs/fuse/thread_job.h"
#include "fs/inode/hot_files.h"
#include "fs/io/read_buffer.h"

#define READ_AHEAD_BYTES_MAX (32 * MIB) /* more than is ever held for one stream */

void read_init(struct read *read, struct handle *handle, const struct kernel_message *message)
{
	read->state = READ_NEW;
	read->handle = handle;
	read->unique = message->unique;
	read->offset = message->offset;
	read->size = message->size;
	read->thread = message->thread;
	read->direct = message->flags & O_DIRECT;
	/* A mapping is filled through any handle, but only a direct read names a lock owner. */
	read->checks_end = !message->has_lock_owner;
	read->own.fill.state = FILL_IDLE;
	read->hits = 0;
}

static struct fs *fs_of(const struct read *read)
{
	return read->handle->inode->fs;
}

/* To the kernel a short reply is the end of the file. */
static void note_end(struct read *read, uint64_t end)
{
	read->end = min_u64(end, read->offset + read->size);
	bool expected = !read->checks_end || read->end == read->offset + read->size ||
			file_state_may_end_at(read->handle->inode->state, read->end);
	read->state = expected ? READ_LOADED : READ_SHORT;
}

static int read_past_pool(struct read *read, uint8_t *pages)
{
	size_t before = read->offset % PAGE_BYTES;
	ssize_t got =
		load_past_pool(read->handle, pages, pages_in(before + read->size) * PAGE_BYTES,
			       read->offset - before);
	if (got < 0)
		return (int)got;
	note_end(read, read->offset + less(got, before));
	if (read->state == READ_SHORT)
		return 0;
	counter_add(fs_of(read)->counters,
		    read->direct ? COUNTER_reads_direct : COUNTER_reads_backing, pages_in(got));
	protocol_reply(fs_of(read), read->unique, 0, pages + before, read->end - read->offset);
	read->state = READ_ANSWERED;
	return 0;
}

/* ---- Through the pool ---- */

/* The kernel asks for a file that is read in small pieces by up to four requests, of which the
 * first has four pages. One get, or one read of the store, can serve them all. */
static bool wants_whole_file(const struct read *read)
{
	const struct read_request *request = &read->request;
	uint64_t pages = pages_in(request->file_size);
	return !request->first && request->count >= 4 && request->count < pages &&
	       pages <= WINDOW_PAGES &&
	       borrower_expects(fs_of(read)->borrower, read->handle->inode->state->file, 0,
				(unsigned)pages) != EXPECT_MISS;
}

/* Returns the first page that the windows do not have. */
static uint64_t take_windows(struct read *read)
{
	struct readahead *readahead = fs_of(read)->readahead;
	uint64_t page = read->request.first, end = page + read->request.count;
	while (read->handle->read_ahead && page < end &&
	       read->piece_count < COUNT_OF(read->pieces) - 1) {
		struct load *load = readahead_take(readahead, read->handle, page);
		if (!load)
			break;
		if (load->fill.end < read->request.file_size) { /* the file has grown since */
			readahead_return(readahead, load, load->fill.count);
			break;
		}
		unsigned count =
			(unsigned)(min_u64(end, load->fill.first + load->fill.count) - page);
		read->pieces[read->piece_count++] = (struct read_piece){ load, page, count };
		page += count;
	}
	return page;
}

/* The backing file's word on where it ends is final. A pooled page is padded, so there the known
 * size decides. */
static int gather(struct read *read, struct read_buffer *buffer)
{
	struct fs *fs = fs_of(read);
	const struct read_request *request = &read->request;
	struct fill *fill = &read->own.fill;
	bool fetched = read->state == READ_FETCHED && fill_is_current(fs->borrower, fill);
	if (request->stream)
		readahead_extend(fs->readahead, read->handle, request);
	else if (!fetched && wants_whole_file(read))
		readahead_whole(fs->readahead, read->handle, request);

	read->piece_count = 0;
	uint64_t page = fetched ? request->first : take_windows(read);
	unsigned left = (unsigned)(request->first + request->count - page);
	if (left)
		read->pieces[read->piece_count++] = (struct read_piece){ &read->own, page, left };
	uint64_t end = request->file_size;
	if (left && !fetched) {
		fill_end(fs->borrower, fill);
		load_init(&read->own, read->handle, page, left, buffer->pages);
		int err = fill_load(fs->borrower, fill);
		if (err)
			return err;
		end = fill->end != NO_END_SEEN || !fill->hit[left - 1] ? fill->end : end;
	}
	note_end(read, end);
	return 0;
}

static void reply(struct read *read)
{
	struct iovec parts[1 + COUNT_OF(read->pieces)];
	unsigned pages = 0;
	for (unsigned i = 0; i < read->piece_count; i++) {
		struct read_piece *piece = &read->pieces[i];
		const struct fill *fill = &piece->load->fill;
		size_t bytes = min_u64(piece->count * PAGE_BYTES,
				       less(read->end, piece->first * PAGE_BYTES));
		parts[1 + i] =
			(struct iovec){ fill->pages + (piece->first - fill->first) * PAGE_BYTES,
					bytes };
		piece->count = (unsigned)pages_in(bytes);
		pages += piece->count;
		read->hits += fill_hits(fill, piece->first, piece->count);
	}
	counter_add(fs_of(read)->counters, COUNTER_reads_peer_hits, read->hits);
	counter_add(fs_of(read)->counters, COUNTER_reads_backing, pages - read->hits);
	protocol_reply_parts(fs_of(read), read->unique, 0, parts, 1 + read->piece_count);
	read->state = READ_ANSWERED;
}

static int read_through_pool(struct read *read, struct read_buffer *buffer, uint64_t file_size)
{
	struct fs *fs = fs_of(read);
	read->request = (struct read_request){ .first = read->offset / PAGE_BYTES,
					       .count = (unsigned)pages_in(read->size),
					       .file_size = file_size,
					       .job = job_of_thread(read->thread),
					       .thread = read->thread };
	borrower_observe(fs->borrower, read->handle->inode->state->file, &read->request);
	int err = gather(read, buffer);
	if (!err && read->state == READ_LOADED)
		reply(read);

	/* Putting, hashing and copying follow the reply, while the program is already waking. */
	fill_publish(fs->borrower, &read->own.fill);
	for (struct read_piece *piece = read->pieces; piece < read->pieces + read->piece_count;
	     piece++) {
		if (read->state == READ_ANSWERED)
			fill_served(fs->borrower, &piece->load->fill, &read->request, piece->first,
				    piece->count);
		if (piece->load != &read->own)
			readahead_return(fs->readahead, piece->load, piece->count);
	}
	return err;
}

/* ---- Either way ---- */

/* On 0 it is ANSWERED or SHORT. */
static int try_read(struct read *read)
{
	struct fs *fs = fs_of(read);
	struct file_state *state = read->handle->inode->state;
	struct span span = { read->offset, read->offset + read->size };
	struct page_read noted = file_state_read_begin(state, span);
	uint64_t pages = pages_in(read->offset % PAGE_BYTES + read->size);
	struct read_buffer *buffer = read_buffer_take(fs->read_buffers, state, pages);
	uint64_t file_size = file_state_size(state);
	int err = -ENOMEM;
	if (buffer && (read->direct || !read->size || read->offset % PAGE_BYTES ||
		       pages > FILL_PAGES_MAX || pages_in(span.end) > pages_in(file_size)))
		err = read_past_pool(read, buffer->pages);
	else if (buffer)
		err = read_through_pool(read, buffer, file_size);
	fill_end(fs->borrower, &read->own.fill);
	read_buffer_return(fs->read_buffers, buffer);
	span.end += read->handle->read_ahead ? READ_AHEAD_BYTES_MAX : 0;
	file_state_read_end(state, noted, span);
	return err;
}

static bool name_inode(void *inode, char *out, size_t size)
{
	return inode_path(inode, out, size);
}

/* By its key, since a small file may have a new node at each open. */
static void count_read(const struct read *read)
{
	struct inode *inode = read->handle->inode;
	const struct file_read counted = {
		.id = inode->by_key.key,
		.name = name_inode,
		.file = inode,
		.pages = (unsigned)pages_in(less(read->end, read->offset)),
		.hits = read->hits,
	};
	hot_files_count(inode->fs->hot_files, &counted, clock_now());
}

void read_serve(struct read *read)
{
	struct file_state *state = read->handle->inode->state;
	int err = creds_assume(read->handle->opener);
	if (!err)
		sharing_prepare(state);
	for (struct early_end early = { 0 }; !err; read->checks_end &= !early.may_end_anywhere) {
		early.began_at = early.waited ? clock_now() : 0;
		err = try_read(read);
		if (read->state == READ_ANSWERED) {
			count_read(read);
			return;
		}
		early.end = err ? 0 : read->end;
		err = err ?: file_state_confirm_end(state, &early);
		read->state = READ_NEW;
	}
	protocol_reply(fs_of(read), read->unique, err, NULL, 0);
}

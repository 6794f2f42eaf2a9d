#include "fs/io/read.h"

#include <sys/uio.h>

#include "fs/coherence/sharing.h"
#include "fs/fuse/thread_job.h"
#include "fs/inode/hot_files.h"
#include "fs/inode/resolve.h"

enum { SMALL_READ_PAGES = 64 };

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
	read->uncached = message->has_lock_owner;
	read->checks_end = !read->uncached;
	read->own[0].fill.state = read->own[1].fill.state = FILL_IDLE;
	read->buffer = (struct read_buffer){ 0 };
	read->large.pages = 0;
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

static int take_buffer(struct read *read, size_t pages)
{
	struct read_buffers *buffers = fs_of(read)->read_buffers;
	if (pages > FILL_PAGES_MAX + 1)
		return -ENOMEM;
	if (pages > SMALL_READ_PAGES)
		large_read_begin(buffers, &read->large, read->handle->inode, pages);
	return read_buffer_take(buffers, pages * PAGE_BYTES, &read->buffer) ? 0 : -ENOMEM;
}

static void return_buffer(struct read *read)
{
	read_buffer_return(&read->buffer);
	if (read->large.pages)
		large_read_end(fs_of(read)->read_buffers, &read->large);
	read->large.pages = 0;
}

static int read_past_pool(struct read *read)
{
	size_t before = read->offset % PAGE_BYTES, count = pages_in(before + read->size);
	int err = take_buffer(read, count);
	if (err)
		return err;
	uint8_t *pages = read->buffer.bytes;
	ssize_t got =
		load_past_pool(read->handle, pages, count * PAGE_BYTES, read->offset - before);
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
	return !read->offset && (request->count >= 4 || read->uncached) && request->count < pages &&
	       pages <= WINDOW_PAGES_LEAST &&
	       borrower_expects(fs_of(read)->borrower, read->handle->inode->state->file, 0,
				(unsigned)pages) != EXPECT_MISS;
}

/* Gives the load as much of `rest` as it has, and takes that off. */
static void add_piece(struct read *read, struct load *load, struct span *rest)
{
	uint64_t end = min_u64(rest->end, (load->fill.first + load->fill.count) * PAGE_BYTES);
	read->pieces[read->piece_count++] = (struct read_piece){ load, { rest->start, end } };
	rest->start = end;
}

static void take_windows(struct read *read, struct span *rest)
{
	while (!span_empty(*rest) &&
	       read->piece_count < COUNT_OF(read->pieces) - COUNT_OF(read->own)) {
		struct load *load = readahead_take(read->handle, rest->start / PAGE_BYTES,
						   read->request.file_size);
		if (!load)
			break;
		add_piece(read, load, rest);
	}
}

/* The backing file's word on where it ends is final. A pooled page is padded, so there the known
 * size decides. */
static int load_rest(struct read *read, struct span rest, uint64_t *end)
{
	struct borrower *borrower = fs_of(read)->borrower;
	uint64_t first = rest.start / PAGE_BYTES, last = pages_in(rest.end);
	int err = take_buffer(read, last - first);
	for (struct load *load = read->own; !err && !span_empty(rest); load++) {
		struct fill *fill = &load->fill;
		uint64_t page = rest.start / PAGE_BYTES;
		/* No node may wait for a lease while it holds one. */
		fill_publish(borrower, &read->own[0].fill);
		fill_end(borrower, fill);
		load_init(load, read->handle, page, (unsigned)min_u64(last - page, FILL_PAGES_MAX),
			  read->buffer.bytes + (page - first) * PAGE_BYTES);
		load_note_reader(load, read->request.stream);
		add_piece(read, load, &rest);
		err = fill_load(borrower, fill);
		if (fill->end != NO_END_SEEN || (span_empty(rest) && !fill->hit[fill->count - 1])) {
			*end = fill->end;
			break;
		}
	}
	return err;
}

static int gather(struct read *read, struct span rest)
{
	struct fs *fs = fs_of(read);
	const struct read_request *request = &read->request;
	uint64_t asked_until = rest.end, end = request->file_size;
	bool fetched =
		read->state == READ_FETCHED && fill_is_current(fs->borrower, &read->own->fill);
	if (!fetched && wants_whole_file(read))
		readahead_whole(fs->readahead, read->handle, request->file_size);
	else if (!fetched || request->stream)
		readahead_extend(fs->readahead, read->handle, request, rest);

	read->piece_count = 0;
	if (fetched)
		add_piece(read, read->own, &rest);
	take_windows(read, &rest);
	int err = span_empty(rest) ? 0 : load_rest(read, rest, &end);
	if (!err)
		note_end(read, min_u64(end, asked_until));
	return err;
}

/* The pages of a piece that are in the reply, but for one that an earlier read has had. */
static unsigned new_pages(const struct read *read, const struct read_piece *piece, uint64_t *first)
{
	*first = max_u64(piece->bytes.start / PAGE_BYTES, read->request.first);
	return (unsigned)less(pages_in(min_u64(piece->bytes.end, read->end)), *first);
}

static void reply(struct read *read)
{
	struct iovec parts[1 + COUNT_OF(read->pieces)];
	unsigned pages = 0;
	for (unsigned i = 0; i < read->piece_count; i++) {
		const struct read_piece *piece = &read->pieces[i];
		const struct fill *fill = &piece->load->fill;
		uint64_t first, start = piece->bytes.start;
		parts[1 + i] = (struct iovec){ fill->pages + (start - fill->first * PAGE_BYTES),
					       less(min_u64(piece->bytes.end, read->end), start) };
		unsigned count = new_pages(read, piece, &first);
		pages += count;
		read->hits += fill_hits(fill, first, count);
	}
	counter_add(fs_of(read)->counters, COUNTER_reads_peer_hits, read->hits);
	counter_add(fs_of(read)->counters, COUNTER_reads_backing, pages - read->hits);
	if (read->handle->direct_source == IOCTL_FROM_POOL)
		read->handle->direct_hits += read->hits;
	protocol_reply_parts(fs_of(read), read->unique, 0, parts, 1 + read->piece_count);
	read->state = READ_ANSWERED;
}

/* A page in which one read ends and the next begins is shown to the borrower once. */
static void observe(struct read *read, struct span bytes, uint64_t file_size)
{
	bool follows = read->uncached &&
		       atomic_exchange(&read->handle->read_until, bytes.end) == bytes.start;
	uint64_t first = follows ? pages_in(bytes.start) : bytes.start / PAGE_BYTES;
	read->request = (struct read_request){ .first = first,
					       .count = (unsigned)(pages_in(bytes.end) - first),
					       .file_size = file_size,
					       .job = job_of_thread(read->thread),
					       .thread = read->thread,
					       .uncached = read->uncached };
	if (read->request.count)
		borrower_observe(fs_of(read)->borrower, read->handle->inode->state->file,
				 &read->request);
}

static int read_through_pool(struct read *read, struct span bytes, uint64_t file_size)
{
	struct fs *fs = fs_of(read);
	if (bytes.end - bytes.start > SMALL_READ_PAGES * PAGE_BYTES)
		thread_will_sleep(); /* or keep the processor for as long */
	observe(read, bytes, file_size);
	int err = gather(read, bytes);
	if (!err && read->state == READ_LOADED)
		reply(read);

	/* Putting, hashing and copying follow the reply, while the program is already waking. */
	for (unsigned i = 0; i < COUNT_OF(read->own); i++)
		fill_publish(fs->borrower, &read->own[i].fill);
	for (struct read_piece *piece = read->pieces; piece < read->pieces + read->piece_count;
	     piece++) {
		uint64_t first;
		unsigned count = read->state == READ_ANSWERED ? new_pages(read, piece, &first) : 0;
		if (count)
			fill_served(fs->borrower, &piece->load->fill, &read->request, first, count);
		if (piece->load != &read->own[0] && piece->load != &read->own[1])
			readahead_return(piece->load, piece->bytes.end - piece->bytes.start);
	}
	return err;
}

/* ---- Either way ---- */

/* The kernel leaves it to the daemon where an uncached read ends. The known size is trusted for as
 * long as the kernel would trust it for a cached one. */
static bool vouch_for_size(struct read *read)
{
	struct handle *handle = read->handle;
	struct inode *inode = handle->inode;
	if (inode->state->openers.writers)
		return false;
	uint64_t now = clock_now();
	if (!inode->fs->check_outside || now < handle->size_checked_at + TRUST_NS)
		return true;
	struct stat_snapshot snapshot;
	thread_will_sleep();
	if (resolve_stat(inode, FROM_SERVER, &snapshot))
		return false;
	file_state_observe(inode, &snapshot);
	handle->size_checked_at = now;
	return true;
}

/* O_DIRECT is how a program asks to see what others have written to the store. */
static bool asks_for_store(const struct read *read)
{
	if (!read->direct)
		return false;
	enum ioctl_source source = read->handle->direct_source;
	return source == IOCTL_FROM_USUAL ? fs_of(read)->check_outside : source == IOCTL_FROM_STORE;
}

/* On 0 it is ANSWERED or SHORT. */
static int try_read(struct read *read)
{
	struct fs *fs = fs_of(read);
	struct file_state *state = read->handle->inode->state;
	const struct span span = { read->offset, read->offset + read->size };
	bool pooled = read->size && !asks_for_store(read);
	bool clamps = read->uncached && pooled && span.end > file_state_size(state);
	if (clamps)
		pooled = vouch_for_size(read);

	struct page_read noted = file_state_read_begin(state, span);
	uint64_t file_size = file_state_size(state);
	struct span bytes = { span.start, clamps ? min_u64(span.end, file_size) : span.end };
	int err = 0;
	if (pooled && span_empty(bytes)) {
		read->end = read->offset;
		read->state = READ_ANSWERED;
		protocol_reply(fs, read->unique, 0, NULL, 0);
	} else if (pooled && pages_in(bytes.end) <= pages_in(file_size)) {
		err = read_through_pool(read, bytes, file_size);
	} else {
		err = read_past_pool(read);
	}
	for (unsigned i = 0; i < COUNT_OF(read->own); i++)
		fill_end(fs->borrower, &read->own[i].fill);
	return_buffer(read);
	file_state_read_end(state, noted,
			    (struct span){ span.start / PAGE_BYTES * PAGE_BYTES,
					   pages_in(span.end) * PAGE_BYTES });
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

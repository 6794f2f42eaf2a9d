#include "fs/io/read.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "cache/borrower/volume.h"
#include "fs/coherence/file_state.h"
#include "fs/fuse/jobs.h"
#include "fs/io/handle.h"
#include "fs/io/read_buffer.h"
#include "fs/io/readahead.h"

#define STUCK_AFTER_NS SECOND

enum {
	LARGE_READ_PAGES_MAX = 8 * FILL_PAGES_MAX, /* of one file; smaller reads never wait */
	PIECES_MAX = FILL_PAGES_MAX / WINDOW_PAGES + 2,
};

struct reader {
	struct borrower *borrower;
	struct counters *counters;
	struct readahead *readahead;
	struct workspaces workspaces;

	pthread_mutex_t lock; /* for what follows; nothing nests inside it */
	pthread_cond_t large_read_ended;
	struct list large_reads;
};

/* A buffered read, put together from windows that were read ahead and a load of its own. */
struct buffered_read {
	struct source *source;
	struct demand demand;
	struct workspace *workspace;
	struct load own;
	unsigned piece_count;
	struct piece {
		const struct load *load;
		uint64_t first;
		unsigned count;
	} pieces[PIECES_MAX];
};

int reader_create(struct borrower *borrower, struct counters *counters, struct reader **out,
		  struct error *why)
{
	struct reader *reader = calloc(1, sizeof(*reader));
	int err = reader ? readahead_create(borrower, counters, &reader->readahead) : -ENOMEM;
	if (err) {
		free(reader);
		return error_set(why, err,
				 "cannot start reading ahead: %s.\n"
				 "Check the limits on memory and on processes.",
				 strerror(-err));
	}
	reader->borrower = borrower;
	reader->counters = counters;
	workspaces_init(&reader->workspaces);
	thread_init_lock(&reader->lock);
	pthread_cond_init(&reader->large_read_ended, NULL);
	list_init(&reader->large_reads);
	*out = reader;
	return 0;
}

void reader_destroy(struct reader *reader)
{
	if (!reader)
		return;
	readahead_destroy(reader->readahead);
	workspaces_destroy(&reader->workspaces);
	pthread_cond_destroy(&reader->large_read_ended);
	pthread_mutex_destroy(&reader->lock);
	free(reader);
}

uint64_t reader_tidy(struct reader *reader)
{
	return workspaces_trim(&reader->workspaces, clock_now());
}

static bool may_end(struct read_request *read, uint64_t end)
{
	read->end = end;
	return !read->guarded || end >= read->offset + read->size ||
	       file_state_may_end_at(read->source->handle->inode->state, end);
}

static bool read_past_the_pool(struct reader *reader, struct read_request *read, uint8_t *pages)
{
	size_t before = read->offset % PAGE_BYTES;
	ssize_t got = load_backing(read->source, pages, pages_in(before + read->size) * PAGE_BYTES,
				   read->offset - before);
	if (got < 0) {
		fuse_reply_err(read->request, (int)-got);
		return true;
	}
	size_t length = min_u64(less(got, before), read->size);
	if (!may_end(read, read->offset + length))
		return false;
	counter_add(reader->counters, read->direct ? COUNTER_reads_direct : COUNTER_reads_backing,
		    pages_in(got));
	fuse_reply_buf(read->request, (const char *)pages + before, length);
	return true;
}

/* Returns the first page that the windows do not have. */
static uint64_t take_windows(struct reader *reader, struct buffered_read *reading)
{
	const struct demand *demand = &reading->demand;
	uint64_t page = demand->first, end = page + demand->count;
	while (page < end && reading->piece_count < PIECES_MAX - 1) {
		const struct load *load = readahead_take(reader->readahead, reading->source, page,
							 reading->workspace->scratch);
		if (!load)
			break;
		if (load->end < demand->file_size) { /* the file has grown since */
			readahead_return(reader->readahead, load, load->fill.count);
			break;
		}
		unsigned count =
			(unsigned)(min_u64(end, load->fill.first + load->fill.count) - page);
		reading->pieces[reading->piece_count++] = (struct piece){ load, page, count };
		page += count;
	}
	return page;
}

/* The kernel asks for a file that is read in small pieces by up to four requests, of which the
 * first has four pages. One get can serve them all. */
static bool wants_whole_file(const struct reader *reader, const struct buffered_read *reading)
{
	const struct demand *demand = &reading->demand;
	const struct cached_file *file = reading->source->file;
	uint64_t pages = pages_in(demand->file_size);
	return !demand->first && demand->count >= 4 && demand->count < pages &&
	       pages <= WINDOW_PAGES && !load_batched &&
	       (borrower_sharing(reader->borrower, file) == SHARING_SETTLED ||
		borrower_has(reader->borrower, file, 0, (unsigned)pages));
}

static int gather(struct reader *reader, struct buffered_read *reading)
{
	const struct demand *demand = &reading->demand;
	if (demand->stream)
		readahead_extend(reader->readahead, reading->source, demand);
	else if (wants_whole_file(reader, reading))
		readahead_whole(reader->readahead, reading->source, demand);
	if (load_batched && borrower_fill_current(reader->borrower, &load_batched->fill)) {
		reading->pieces[reading->piece_count++] =
			(struct piece){ load_batched, demand->first, demand->count };
		return 0;
	}
	uint64_t page = reading->source->read_ahead ? take_windows(reader, reading) : demand->first;
	unsigned left = (unsigned)(demand->first + demand->count - page);
	if (!left)
		return 0;

	struct load *own = &reading->own;
	own->fill.first = page;
	own->fill.count = left;
	own->fill.pages = reading->workspace->pages;
	reading->pieces[reading->piece_count++] = (struct piece){ own, page, left };
	return load_begin(reader->borrower, reading->source, own, reading->workspace->scratch);
}

/* To the kernel a short reply is the end of the file. The backing file's word on that is final; a
 * pooled page is padded, so there the known size decides. */
static uint64_t end_of_data(const struct buffered_read *reading)
{
	const struct piece *last = &reading->pieces[reading->piece_count - 1];
	const struct load *own = &reading->own;
	if (last->load == own && (own->end != NO_END_SEEN || !own->fill.hit[last->count - 1]))
		return own->end;
	return reading->demand.file_size;
}

static void reply(struct reader *reader, struct read_request *read, struct buffered_read *reading)
{
	struct iovec parts[PIECES_MAX];
	unsigned hits = 0, pages = 0;
	for (unsigned i = 0; i < reading->piece_count; i++) {
		struct piece *piece = &reading->pieces[i];
		const struct fill *fill = &piece->load->fill;
		uint64_t offset = piece->first * PAGE_BYTES, skipped = piece->first - fill->first;
		parts[i].iov_base = fill->pages + skipped * PAGE_BYTES;
		parts[i].iov_len = min_u64(piece->count * PAGE_BYTES, less(read->end, offset));
		piece->count = (unsigned)pages_in(parts[i].iov_len);
		pages += piece->count;
		for (unsigned page = 0; page < piece->count; page++)
			hits += fill->hit[skipped + page];
	}
	counter_add(reader->counters, COUNTER_reads_peer_hits, hits);
	counter_add(reader->counters, COUNTER_reads_backing, pages - hits);
	read->hits = hits;

	if (reading->piece_count == 1)
		fuse_reply_buf(read->request, parts[0].iov_base, parts[0].iov_len);
	else
		fuse_reply_iov(read->request, parts, (int)reading->piece_count);
}

static bool read_buffered(struct reader *reader, struct read_request *read,
			  struct buffered_read *reading)
{
	borrower_observe(reader->borrower, reading->source->file, &reading->demand);
	int err = gather(reader, reading);
	bool served =
		!err && may_end(read, min_u64(read->offset + read->size, end_of_data(reading)));
	if (err)
		fuse_reply_err(read->request, -err);
	else if (served)
		reply(reader, read, reading);

	/* Hashing and copying come after the reply, while the program is already waking. */
	if (reading->own.fill.count)
		load_finish(reader->borrower, &reading->own, reading->workspace->scratch);
	for (unsigned i = 0; i < reading->piece_count; i++) {
		const struct piece *piece = &reading->pieces[i];
		if (served)
			borrower_served(reader->borrower, &piece->load->fill, &reading->demand,
					piece->first, piece->count);
		if (piece->load == &reading->own)
			borrower_fill_end(reader->borrower, &reading->own.fill);
		else if (piece->load != load_batched)
			readahead_return(reader->readahead, piece->load, piece->count);
	}
	curves_note(borrower_curves(reader->borrower), &reading->demand.usage);
	return err || served;
}

/* One large direct read arrives as many requests at once, each of which needs its own buffer. */
struct large_read {
	struct list link;
	const struct inode *inode;
	size_t pages;
	uint64_t began_at;
};

/* A file's own reads count twice, so one file takes half of the room. Those that seem stuck count
 * against their own file alone. */
static bool has_room(const struct reader *reader, const struct large_read *read)
{
	size_t pages = 0;
	list_for_each (at, &reader->large_reads) {
		const struct large_read *other = container_of(at, struct large_read, link);
		if (other->inode == read->inode)
			pages += 2 * other->pages;
		else if (read->began_at < other->began_at + STUCK_AFTER_NS)
			pages += other->pages;
	}
	return pages < 2 * LARGE_READ_PAGES_MAX;
}

static void begin_large_read(struct reader *reader, struct large_read *read)
{
	thread_will_sleep();
	pthread_mutex_lock(&reader->lock);
	for (read->began_at = clock_now(); !has_room(reader, read); read->began_at = clock_now()) {
		struct timespec until = clock_timespec(read->began_at + STUCK_AFTER_NS);
		pthread_cond_clockwait(&reader->large_read_ended, &reader->lock, CLOCK_MONOTONIC,
				       &until);
	}
	list_append(&reader->large_reads, &read->link);
	pthread_mutex_unlock(&reader->lock);
}

static void end_large_read(struct reader *reader, struct large_read *read)
{
	pthread_mutex_lock(&reader->lock);
	list_remove(&read->link);
	pthread_cond_broadcast(&reader->large_read_ended);
	pthread_mutex_unlock(&reader->lock);
}

static bool answer_read(struct reader *reader, struct read_request *read)
{
	uint64_t pages = pages_in(read->offset % PAGE_BYTES + read->size);
	struct workspace *workspace =
		pages <= WORKSPACE_PAGES ? workspace_take(&reader->workspaces, pages) : NULL;
	if (!workspace) {
		fuse_reply_err(read->request, ENOMEM);
		return true;
	}

	bool answered;
	uint64_t file_size = file_state_size(read->source->handle->inode->state);
	if (read->direct || !read->size || read->offset % PAGE_BYTES || pages > FILL_PAGES_MAX ||
	    pages_in(read->offset + read->size) > pages_in(file_size)) {
		answered = read_past_the_pool(reader, read, workspace->pages);
	} else {
		struct buffered_read reading = {
			.source = read->source,
			.demand = { .first = read->offset / PAGE_BYTES,
				    .count = (unsigned)pages,
				    .file_size = file_size,
				    .job = job_of_request(read->request),
				    .thread = fuse_req_ctx(read->request)->pid },
			.workspace = workspace,
		};
		answered = read_buffered(reader, read, &reading);
	}
	workspace_return(&reader->workspaces, workspace);
	return answered;
}

bool reader_read(struct reader *reader, struct read_request *read)
{
	struct large_read large = { .inode = read->source->handle->inode,
				    .pages = pages_in(read->size) };
	if (large.pages <= WINDOW_PAGES)
		return answer_read(reader, read);
	begin_large_read(reader, &large);
	bool answered = answer_read(reader, read);
	end_large_read(reader, &large);
	return answered;
}

void reader_release(struct reader *reader, struct source *source)
{
	if (source->read_ahead)
		readahead_release(reader->readahead, source);
}

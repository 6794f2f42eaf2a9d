#include "fs/io/load.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "cache/borrower/volume.h"
#include "fs/coherence/sharing.h"
#include "fs/io/handle.h"

#define PACING_MOST (500 * MILLISECOND)
enum { PACED_PAGES = 16, PACING_STEP_US = 200 };

_Thread_local const struct load *load_batched;

static ssize_t read_store(const struct descriptor *file, void *buffer, size_t size, uint64_t offset)
{
	bool buffered = !(file->flags & O_DIRECT);
	thread_will_sleep();
	size = min_u64(size, INT64_MAX - offset);
	size_t done = 0;
	while (done < size) {
		ssize_t got =
			pread(file->fd, (char *)buffer + done, size - done, (off_t)(offset + done));
		if (got < 0 && errno == EINTR)
			continue;
		if (got < 0)
			return -errno;
		done += (size_t)got;
		/* A direct read that stops within a page has met the end, and cannot go on. */
		if (!got || (!buffered && done % PAGE_BYTES))
			break;
	}
	if (buffered && done)
		posix_fadvise(file->fd, (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED);
	return (ssize_t)done;
}

ssize_t load_backing(const struct source *source, void *buffer, size_t size, uint64_t offset)
{
	struct descriptor *file;
	ssize_t got = handle_for_reading(source->handle, &file);
	if (got)
		return got;
	got = read_store(file, buffer, size, offset);
	descriptor_put(file);
	return got;
}

/* Large reads of a fast store can outrun the senders. */
static void keep_pace(struct borrower *borrower)
{
	uint64_t deadline = clock_now() + PACING_MOST;
	while (borrower_is_behind(borrower) && clock_now() < deadline) {
		thread_will_sleep();
		usleep(PACING_STEP_US);
	}
}

static int load_run(struct borrower *borrower, const struct source *source, struct load *load,
		    unsigned first, unsigned count)
{
	struct descriptor *file = load->store;
	int err = file ? 0 : handle_for_reading(source->handle, &file);
	if (err)
		return err;
	load->store = file;
	if (count >= PACED_PAGES)
		keep_pace(borrower);
	uint8_t *pages = load->fill.pages + first * PAGE_BYTES;
	uint64_t offset = (load->fill.first + first) * PAGE_BYTES, began = clock_now();
	ssize_t got = read_store(file, pages, count * PAGE_BYTES, offset);
	if (got < 0)
		return (int)got;
	if (got)
		borrower_backing_took(borrower, (unsigned)pages_in(got), clock_now() - began);
	if ((size_t)got < count * PAGE_BYTES) {
		memset(pages + got, 0, pages_in(got) * PAGE_BYTES - got);
		load->end = offset + got;
	}
	return 0;
}

static int load_due(struct borrower *borrower, const struct source *source, struct load *load)
{
	const struct fill *fill = &load->fill;
	for (unsigned first = 0, count;
	     first < fill->count && (fill->first + first) * PAGE_BYTES < load->end;
	     first += count) {
		bool due = fill_is_due(fill, first);
		for (count = 1; first + count < fill->count; count++)
			if (fill_is_due(fill, first + count) != due)
				break;
		int err = due ? load_run(borrower, source, load, first, count) : 0;
		if (err)
			return err;
	}
	return 0;
}

/* What has been read may be put in a volume only if the file has not changed meanwhile. */
static void confirm(struct load *load)
{
	struct descriptor *read = load->store;
	const struct fill *fill = &load->fill;
	if (read && sharing_puts(read->inode->state))
		sharing_confirm(read->inode->state, read->fd,
				(struct span){ fill->first * PAGE_BYTES,
					       (fill->first + fill->count) * PAGE_BYTES });
	descriptor_put(read);
	load->store = NULL;
}

int load_begin(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch)
{
	load->end = NO_END_SEEN;
	load->store = NULL;
	borrower_fetch(borrower, source->file, &load->fill, scratch);

	int err = load_due(borrower, source, load);
	while (!err && fill_awaits(&load->fill)) {
		confirm(load);
		if (!borrower_fetch_rest(borrower, &load->fill, load->end, scratch))
			break;
		err = load_due(borrower, source, load);
	}
	if (err)
		load->end = 0;
	return err;
}

void load_finish(struct borrower *borrower, struct load *load, void *scratch)
{
	confirm(load);
	borrower_loaded(borrower, &load->fill, load->end, scratch);
}

int load_pages(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch)
{
	int err = load_begin(borrower, source, load, scratch);
	load_finish(borrower, load, scratch);
	return err;
}

#include "fs/load.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"

#define PACING_MOST (500 * MILLISECOND)
enum { PACED_PAGES = 16, PACING_STEP_US = 200 };

ssize_t load_backing(const struct source *source, void *buffer, size_t size, uint64_t offset)
{
	thread_will_sleep();
	size = min_u64(size, INT64_MAX - offset);
	size_t done = 0;
	while (done < size) {
		ssize_t got = pread(source->fd, (char *)buffer + done, size - done,
				    (off_t)(offset + done));
		if (got < 0 && errno == EINTR)
			continue;
		if (got < 0)
			return -errno;
		done += (size_t)got;
		/* A direct read that stops within a page has met the end, and cannot go on. */
		if (!got || (!source->buffered && done % PAGE_BYTES))
			break;
	}
	if (source->buffered && done)
		posix_fadvise(source->fd, (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED);
	return (ssize_t)done;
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
	if (count >= PACED_PAGES)
		keep_pace(borrower);
	uint8_t *pages = load->fill.pages + first * PAGE_BYTES;
	uint64_t offset = (load->fill.first + first) * PAGE_BYTES, began = clock_now();
	ssize_t got = load_backing(source, pages, count * PAGE_BYTES, offset);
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

int load_pages(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch)
{
	struct fill *fill = &load->fill;
	load->end = NO_END_SEEN;
	borrower_fetch(borrower, source->file, fill, scratch);

	for (unsigned first = 0, count; first < fill->count && load->end == NO_END_SEEN;
	     first += count) {
		for (count = 1; first + count < fill->count; count++)
			if (fill->hit[first + count] != fill->hit[first])
				break;
		int err = fill->hit[first] ? 0 : load_run(borrower, source, load, first, count);
		if (err)
			return err;
	}
	return 0;
}

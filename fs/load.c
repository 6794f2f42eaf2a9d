#include "fs/load.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "cache/volume.h"
#include "fs/handle.h"
#include "fs/sharing.h"

#define PACING_MOST (500 * MILLISECOND)
enum { PACED_PAGES = 16, PACING_STEP_US = 200 };

/* Gives the source's descriptor, or the one that it stands in for. A source of its own must not
 * take the descriptors' lock, whose holder may be waiting for this very load. */
static int reach_store(const struct source *source, struct reached *out)
{
	struct descriptor *descriptor = container_of(source, struct descriptor, source);
	*out = (struct reached){ descriptor, descriptor->stands_in_for };
	int err = out->held ? handle_for_reading(descriptor->stands_in_for, &out->descriptor) : 0;
	if (err)
		*out = (struct reached){ 0 };
	return err;
}

static void leave_store(struct reached *store)
{
	if (store->held)
		descriptor_put(store->descriptor);
	*store = (struct reached){ 0 };
}

static ssize_t read_store(const struct source *source, void *buffer, size_t size, uint64_t offset)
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

ssize_t load_backing(const struct source *source, void *buffer, size_t size, uint64_t offset)
{
	struct reached store;
	ssize_t got = reach_store(source, &store);
	if (!got)
		got = read_store(&store.descriptor->source, buffer, size, offset);
	leave_store(&store);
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
	int err = load->store.descriptor ? 0 : reach_store(source, &load->store);
	if (err)
		return err;
	if (count >= PACED_PAGES)
		keep_pace(borrower);
	uint8_t *pages = load->fill.pages + first * PAGE_BYTES;
	uint64_t offset = (load->fill.first + first) * PAGE_BYTES, began = clock_now();
	ssize_t got =
		read_store(&load->store.descriptor->source, pages, count * PAGE_BYTES, offset);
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
	const struct descriptor *read = load->store.descriptor;
	const struct fill *fill = &load->fill;
	if (read && sharing_puts(read->content))
		sharing_confirm(read->content, read->source.fd, fill->first * PAGE_BYTES,
				(fill->first + fill->count) * PAGE_BYTES);
	leave_store(&load->store);
}

int load_begin(struct borrower *borrower, const struct source *source, struct load *load,
	       void *scratch)
{
	load->end = NO_END_SEEN;
	load->store = (struct reached){ 0 };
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

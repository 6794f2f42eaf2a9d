#include "fs/io/load.h"

#include <unistd.h>

#include "fs/coherence/sharing.h"

enum { PACED_PAGES = 16, STREAM_LOAD_PAGES = 128 };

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
	if (buffered && done && !(file->inode && store_cache_is_in_use(file->inode)))
		posix_fadvise(file->fd, (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED);
	return (ssize_t)done;
}

ssize_t load_past_pool(struct handle *handle, void *buffer, size_t size, uint64_t offset)
{
	struct descriptor *file;
	ssize_t got = handle_for_reading(handle, &file);
	if (got)
		return got;
	got = read_store(file, buffer, size, offset);
	descriptor_put(file);
	return got;
}

static ssize_t read_missing(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			    uint64_t *took)
{
	struct load *load = container_of(fill, struct load, fill);
	struct descriptor *file = load->file;
	int err = file ? 0 : handle_for_reading(load->handle, &file);
	if (err)
		return err;
	load->file = file;
	if (bytes >= PACED_PAGES * PAGE_BYTES)
		borrower_await_senders(load->handle->inode->fs->borrower);
	uint64_t began = clock_now();
	ssize_t got = read_store(file, buffer, bytes, offset);
	*took = clock_now() - began;
	return got;
}

/* What has been read may be put in a volume only if the file has not changed meanwhile. */
static void confirm(struct fill *fill)
{
	struct load *load = container_of(fill, struct load, fill);
	struct file_state *state = load->handle->inode->state;
	if (load->file && !fill->aside && sharing_puts(state))
		sharing_confirm(state, load->file->fd,
				(struct span){ fill->first * PAGE_BYTES,
					       (fill->first + fill->count) * PAGE_BYTES });
	descriptor_put(load->file);
	load->file = NULL;
}

void load_init(struct load *load, struct handle *handle, uint64_t first, unsigned count,
	       uint8_t *pages)
{
	static const struct fill_store store = { read_missing, confirm };
	*load = (struct load){ { handle->inode->state->file, first, count, pages, &store,
				 .state = FILL_IDLE },
			       .handle = handle };
}

void load_note_reader(struct load *load, bool in_stream)
{
	load->fill.stream = (in_stream || load->fill.count >= STREAM_LOAD_PAGES) &&
			    load->handle->direct_source != IOCTL_FROM_POOL;
}

#include "fs/coherence/holes.h"

#include <unistd.h>

enum { HOLES_AT_OPEN_MOST = 256 };

/* The first hole at or after `offset`, or with SEEK_DATA the one that it lies in; perhaps empty. */
static struct span hole_at(const struct file_state *state, int fd, off_t offset, int whence)
{
	off_t start = whence == SEEK_HOLE ? lseek(fd, offset, SEEK_HOLE) : offset;
	if (start < 0 || (uint64_t)start >= file_state_size(state))
		return (struct span){ 0 };
	off_t end = lseek(fd, start, SEEK_DATA);
	if (end < 0 && errno != ENXIO)
		return (struct span){ 0 };
	return (struct span){ (uint64_t)start, end < 0 ? TO_THE_END : (uint64_t)end };
}

void holes_fill_for_seek(struct file_state *state, int fd, off_t offset, int whence)
{
	for (uint64_t flushed = TO_THE_END; state && pagecache_may_be_dirty(state);) {
		struct span hole = hole_at(state, fd, offset, whence);
		if (span_empty(hole) || hole.start == flushed)
			return;
		pagecache_flush(state, hole);
		flushed = hole.start;
	}
}

void holes_fill_for_reader(struct file_state *state, int fd, const struct stat *attributes)
{
	if (!pagecache_may_be_dirty(state) ||
	    attributes->st_blocks * S_BLKSIZE >= attributes->st_size)
		return;
	struct span hole = { 0 };
	for (int i = 0; i < HOLES_AT_OPEN_MOST && hole.end != TO_THE_END; i++) {
		hole = hole_at(state, fd, (off_t)hole.end, SEEK_HOLE);
		if (span_empty(hole))
			return;
		pagecache_flush(state, hole);
	}
}

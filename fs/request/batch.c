#include "fs/request/batch.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>

#include "fs/coherence/file_state.h"
#include "fs/io/handle.h"
#include "fs/request/dispatch.h"
#include "fs/state.h"

enum { READS_MAX = 8, READ_PAGES_MAX = 4 };

struct batch {
	unsigned count, page_count;
	struct member {
		struct {
			struct fuse_in_header header;
			struct fuse_read_in read;
		} request;
		struct handle *handle; /* held, since the ticket outlasts the reply */
		struct load load;
	} members[READS_MAX];
	uint8_t pages[READS_MAX * READ_PAGES_MAX][PAGE_BYTES];
	_Alignas(uint64_t) uint8_t scratch[FILL_SCRATCH_BYTES(READS_MAX * READ_PAGES_MAX)];
};

static _Thread_local const struct load *current;

struct batch *batch_create(void)
{
	struct batch *batch = malloc(sizeof(*batch));
	if (batch)
		batch->count = batch->page_count = 0;
	return batch;
}

void batch_destroy(struct batch *batch)
{
	free(batch);
}

bool batch_is_full(const struct batch *batch)
{
	return batch->count == READS_MAX;
}

bool batch_add(struct batch *batch, const struct fuse_buf *request)
{
	struct member *member = &batch->members[batch->count];
	if (batch_is_full(batch) || request->size != sizeof(member->request))
		return false;
	memcpy(&member->request, request->mem, sizeof(member->request));
	const struct fuse_read_in *read = &member->request.read;
	if (member->request.header.opcode != FUSE_READ || read->flags & O_DIRECT || !read->size ||
	    read->size > READ_PAGES_MAX * PAGE_BYTES || read->offset % PAGE_BYTES)
		return false;

	struct handle *handle = handle_of(&(struct fuse_file_info){ .fh = read->fh });
	const struct inode *inode = handle->inode;
	const struct coherence *coherence = &inode->state->coherence;
	if (coherence->review_due ||
	    !coherence_may_end_at(coherence, coherence->size)) /* it may have to wait */
		return false;
	struct fill *fill = &member->load.fill;
	fill->first = read->offset / PAGE_BYTES;
	fill->count = (unsigned)pages_in(read->size);
	fill->pages = batch->pages[batch->page_count];
	if (!borrower_has(inode->fs->borrower, inode->state->file, fill->first, fill->count))
		return false;
	member->handle = handle_hold(handle);
	member->load.end = NO_END_SEEN;
	batch->page_count += fill->count;
	batch->count++;
	return true;
}

static void process(struct member *member)
{
	struct fs *fs = member->handle->inode->fs;
	const struct fill *fill = &member->load.fill;
	const struct fuse_buf request = { .size = sizeof(member->request),
					  .mem = &member->request };
	if (memchr(fill->hit, false, fill->count) || !borrower_fill_current(fs->borrower, fill)) {
		dispatch_defer(fs->dispatch, &request);
	} else {
		current = &member->load;
		dispatch_serve(fs->dispatch, &request);
		current = NULL;
	}
	borrower_fill_end(fs->borrower, &member->load.fill);
	handle_put_later(member->handle);
}

void batch_run(struct batch *batch)
{
	struct wanted wanted[READS_MAX];
	for (unsigned i = 0; i < batch->count; i++) {
		struct member *member = &batch->members[i];
		wanted[i] = (struct wanted){ member->handle->source.file, &member->load.fill };
	}
	borrower_fetch_all(batch->members[0].handle->inode->fs->borrower, wanted, batch->count,
			   batch->scratch);
	for (unsigned i = 0; i < batch->count; i++)
		process(&batch->members[i]);
	batch->count = batch->page_count = 0;
}

const struct load *batch_current(void)
{
	return current;
}

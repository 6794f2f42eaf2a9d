#include "fs/request/batch.h"

#include <stdlib.h>
#include <string.h>

#include "fs/io/handle.h"
#include "fs/io/load.h"
#include "fs/request/dispatch.h"

enum { READS_MAX = 8, READ_PAGES_MAX = 4 };

struct batch {
	unsigned count, page_count;
	struct batch_member {
		_Alignas(uint64_t) char request[PROTOCOL_READ_BYTES];
		struct handle *handle; /* held, since the range guard outlasts the reply */
		struct load load;
	} members[READS_MAX];
	uint8_t pages[READS_MAX * READ_PAGES_MAX][PAGE_BYTES];
	_Alignas(uint64_t) uint8_t scratch[FILL_SCRATCH_BYTES(READS_MAX * READ_PAGES_MAX)];
};

struct batch *batch_create(void)
{
	struct batch *batch = malloc(sizeof(*batch));
	if (batch)
		batch->count = batch->page_count = 0;
	return batch;
}

bool batch_is_full(const struct batch *batch)
{
	return batch->count == READS_MAX;
}

bool batch_add(struct batch *batch, const struct kernel_message *message)
{
	struct batch_member *member = &batch->members[batch->count];
	if (batch_is_full(batch) || message->op != OP_READ ||
	    message->length != sizeof(member->request) || message->flags & O_DIRECT ||
	    !message->size || message->size > READ_PAGES_MAX * PAGE_BYTES ||
	    message->offset % PAGE_BYTES)
		return false;

	struct handle *handle = handle_of(&(struct fuse_file_info){ .fh = message->handle });
	const struct inode *inode = handle->inode;
	if (file_state_read_may_wait(inode->state))
		return false;
	struct fill *fill = &member->load.fill;
	fill->first = message->offset / PAGE_BYTES;
	fill->count = (unsigned)pages_in(message->size);
	fill->pages = batch->pages[batch->page_count];
	if (!borrower_has(inode->fs->borrower, inode->state->file, fill->first, fill->count))
		return false;
	memcpy(member->request, message->bytes, sizeof(member->request));
	member->handle = handle_hold(handle);
	member->load.end = NO_END_SEEN;
	batch->page_count += fill->count;
	batch->count++;
	return true;
}

static void process(struct batch_member *member)
{
	struct fs *fs = member->handle->inode->fs;
	const struct fill *fill = &member->load.fill;
	struct kernel_message request;
	protocol_decode(member->request, sizeof(member->request), &request);
	if (memchr(fill->hit, false, fill->count) || !borrower_fill_current(fs->borrower, fill)) {
		dispatch_defer(fs->dispatch, &request);
	} else {
		load_batched = &member->load;
		dispatch_serve(fs->dispatch, &request);
		load_batched = NULL;
	}
	borrower_fill_end(fs->borrower, &member->load.fill);
	handle_put_later(member->handle);
}

void batch_run(struct batch *batch)
{
	struct wanted wanted[READS_MAX];
	for (unsigned i = 0; i < batch->count; i++) {
		struct batch_member *member = &batch->members[i];
		wanted[i] = (struct wanted){ member->handle->source.file, &member->load.fill };
	}
	borrower_fetch_all(batch->members[0].handle->inode->fs->borrower, wanted, batch->count,
			   batch->scratch);
	for (unsigned i = 0; i < batch->count; i++)
		process(&batch->members[i]);
	batch->count = batch->page_count = 0;
}

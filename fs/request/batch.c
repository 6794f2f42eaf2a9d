#include "fs/request/batch.h"

#include <stdlib.h>
#include <string.h>

#include "fs/io/read.h"
#include "fs/request/dispatch.h"

enum { READS_MAX = 8, READ_PAGES_MAX = 4 };

struct batch {
	unsigned count, page_count;
	struct batch_member {
		_Alignas(uint64_t) char request[PROTOCOL_READ_BYTES];
		struct read read; /* its handle is held, since the range guard outlasts the reply */
	} members[READS_MAX];
	uint8_t pages[READS_MAX * READ_PAGES_MAX][PAGE_BYTES];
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
	    message->size % PAGE_BYTES || !message->size ||
	    message->size > READ_PAGES_MAX * PAGE_BYTES || message->offset % PAGE_BYTES)
		return false;

	struct handle *handle = handle_of(&(struct fuse_file_info){ .fh = message->handle });
	const struct file_state *state = handle->inode->state;
	uint64_t first = message->offset / PAGE_BYTES;
	unsigned count = (unsigned)pages_in(message->size);
	if (file_state_read_may_wait(state) ||
	    borrower_expects(handle->inode->fs->borrower, state->file, first, count) !=
		    EXPECT_PROMPT_HIT)
		return false;
	memcpy(member->request, message->bytes, sizeof(member->request));
	read_init(&member->read, handle_hold(handle), message);
	load_init(member->read.own, handle, first, count, batch->pages[batch->page_count]);
	member->read.own[0].fill.store = NULL;
	batch->page_count += count;
	batch->count++;
	return true;
}

static void process(struct fs *fs, struct batch_member *member)
{
	struct read *read = &member->read;
	struct fill *fill = &read->own[0].fill;
	struct kernel_message request;
	protocol_decode(member->request, sizeof(member->request), &request);
	read->state = READ_FETCHED;
	if (memchr(fill->hit, false, fill->count) || !fill_is_current(fs->borrower, fill))
		dispatch_defer(fs->dispatch, &request);
	else
		dispatch_serve(fs->dispatch, &request, read);
	fill_end(fs->borrower, fill);
	handle_put_later(read->handle);
}

void batch_run(struct batch *batch)
{
	struct fs *fs = batch->members[0].read.handle->inode->fs;
	struct fill *fills[READS_MAX];
	for (unsigned i = 0; i < batch->count; i++)
		fills[i] = &batch->members[i].read.own[0].fill;
	fills_fetch(fs->borrower, fills, batch->count);
	for (unsigned i = 0; i < batch->count; i++)
		process(fs, &batch->members[i]);
	batch->count = batch->page_count = 0;
}

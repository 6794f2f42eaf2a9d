#include "fs/batch.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>

#include "fs/content.h"
#include "fs/handle.h"
#include "fs/state.h"

enum { READS_MAX = 8, READ_PAGES_MAX = 4 };

struct batch {
	unsigned count, page_count;
	struct member {
		struct {
			struct fuse_in_header header;
			struct fuse_read_in read;
		} request;
		struct inode *inode; /* held, since the ticket outlasts the reply */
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

	struct inode *inode = handle_of(&(struct fuse_file_info){ .fh = read->fh })->inode;
	struct fill *fill = &member->load.fill;
	fill->first = read->offset / PAGE_BYTES;
	fill->count = (unsigned)pages_in(read->size);
	fill->pages = batch->pages[batch->page_count];
	if (!borrower_has(inode->fs->borrower, inode->content->file, fill->first, fill->count))
		return false;
	member->inode = inode_hold(inode);
	member->load.end = NO_END_SEEN;
	batch->page_count += fill->count;
	batch->count++;
	return true;
}

static bool arrived(const struct member *member)
{
	return !memchr(member->load.fill.hit, false, member->load.fill.count);
}

static void process(struct member *member, struct fuse_session *session)
{
	const struct fuse_buf request = { .size = sizeof(member->request),
					  .mem = &member->request };
	current = arrived(member) ? &member->load : NULL;
	fuse_session_process_buf(session, &request);
	current = NULL;
	borrower_fill_end(member->inode->fs->borrower, &member->load.fill);
	inode_put(member->inode);
}

void batch_run(struct batch *batch, struct fuse_session *session)
{
	struct wanted wanted[READS_MAX];
	for (unsigned i = 0; i < batch->count; i++) {
		struct member *member = &batch->members[i];
		wanted[i] = (struct wanted){ member->inode->content->file, &member->load.fill };
	}
	borrower_fetch_all(batch->members[0].inode->fs->borrower, wanted, batch->count,
			   batch->scratch);

	/* Those that the peer failed go last, and the ordinary way. */
	for (unsigned i = 0; i < batch->count; i++)
		if (arrived(&batch->members[i]))
			process(&batch->members[i], session);
	for (unsigned i = 0; i < batch->count; i++)
		if (!arrived(&batch->members[i]))
			process(&batch->members[i], session);
	batch->count = batch->page_count = 0;
}

const struct load *batch_current(void)
{
	return current;
}

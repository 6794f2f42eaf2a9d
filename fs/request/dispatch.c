#include "fs/request/dispatch.h"

#include <fcntl.h>
#include <stdlib.h>
#include <xxhash.h>

#include "fs/io/syncfs.h"
#include "fs/policy/lanes.h"
#include "fs/request/loop.h"
#include "fs/request/request.h"
#include "fs/state.h"

/* This part of the threads is taken without counting, which is all that a healthy mount uses. */
enum { UNCOUNTED_SHARE = 4 };

struct parked {
	struct list link;
	struct lane_entry entry;
	struct request request;
	size_t size;
	_Alignas(uint64_t) char message[];
};

struct dispatch {
	struct fs *fs;
	unsigned uncounted_most;
	atomic_uint uncounted, parked_count;
	atomic_bool refusing;

	pthread_mutex_t lock; /* the calls' nest inside it */
	struct lanes lanes;
	struct list parked;
	unsigned sorting;
	struct work sweep;
	bool sweep_queued;
};

int dispatch_create(struct fs *fs, unsigned threads, struct dispatch **out)
{
	struct dispatch *dispatch = calloc(1, sizeof(*dispatch));
	if (!dispatch || lanes_init(&dispatch->lanes, threads - threads / UNCOUNTED_SHARE)) {
		free(dispatch);
		return -ENOMEM;
	}
	dispatch->fs = fs;
	dispatch->uncounted_most = threads / UNCOUNTED_SHARE;
	thread_init_lock(&dispatch->lock);
	list_init(&dispatch->parked);
	*out = dispatch;
	return 0;
}

static void unpark(struct dispatch *dispatch, struct parked *parked)
{
	list_remove(&parked->link);
	dispatch->parked_count--;
}

static void discard(struct dispatch *dispatch, bool all)
{
	struct list gone;
	list_init(&gone);
	pthread_mutex_lock(&dispatch->lock);
	dispatch->sweep_queued = false;
	list_for_each (at, &dispatch->parked) {
		struct parked *parked = container_of(at, struct parked, link);
		if (!all &&
		    (!parked->request.abandoned || parked->request.traits & REQUEST_OUTLIVES))
			continue;
		lanes_leave(&dispatch->lanes, &parked->entry);
		unpark(dispatch, parked);
		list_append(&gone, at);
	}
	pthread_mutex_unlock(&dispatch->lock);
	list_for_each (at, &gone) {
		struct parked *parked = container_of(at, struct parked, link);
		request_end(&parked->request);
		free(parked);
	}
}

void dispatch_destroy(struct dispatch *dispatch)
{
	if (!dispatch)
		return;
	discard(dispatch, true);
	lanes_destroy(&dispatch->lanes);
	free(dispatch);
}

static void sweep(struct work *work)
{
	discard(container_of(work, struct dispatch, sweep), false);
}

void dispatch_sweep(struct dispatch *dispatch)
{
	pthread_mutex_lock(&dispatch->lock);
	if (dispatch->parked_count && !dispatch->sweep_queued) {
		dispatch->sweep_queued = true;
		workqueue_add(dispatch->fs->helpers, &dispatch->sweep, sweep);
	}
	pthread_mutex_unlock(&dispatch->lock);
}

void dispatch_refuse(struct dispatch *dispatch)
{
	dispatch->refusing = true;
}

/* ---- Handling ---- */

static void adapt_to_libfuse(struct fuse_in_header *header)
{
	/* Before 3.17 it does not know O_TMPFILE's request, which is laid out as a CREATE is. The
	 * handler tells them apart by the flags. */
	if (FUSE_VERSION < FUSE_MAKE_VERSION(3, 17) && header->opcode == OPCODE_TMPFILE)
		header->opcode = FUSE_CREATE;
	/* fs/request/request.c knows no later request than that, and 3.18 may never answer a STATX.
	 * It does refuse an unknown request, and the kernel then uses an older one. */
	if (header->opcode >= OPCODE_STATX)
		header->opcode = OPCODE_NONE;
}

static void handle(struct dispatch *dispatch, struct request *request,
		   const struct fuse_buf *message)
{
	struct fs *fs = dispatch->fs;
	struct inode *changed =
		request->opcode == FUSE_COPY_FILE_RANGE ? request->other : request->inode;
	struct store *store =
		request->traits & REQUEST_CHANGES && changed ? syncfs_begin(changed) : NULL;
	request_set_current(request);
	if (dispatch->refusing && !(request->traits & REQUEST_UNWAITED)) {
		protocol_reply(fs, request->unique, -ENOTCONN, NULL, 0);
	} else if (request->opcode == OPCODE_SYNCFS) {
		syncfs_answer(request);
	} else if (!request->abandoned || request->traits & REQUEST_OUTLIVES) {
		adapt_to_libfuse(message->mem);
		fuse_session_process_buf(fs->session, message);
	}
	request_set_current(NULL);
	syncfs_end(store);
}

/* libfuse asks for an interrupt again until it has seen the request, which only a lock needs. */
static bool takes_interrupt(struct fs *fs, const struct fuse_in_header *message)
{
	const struct fuse_interrupt_in *interrupt = protocol_arguments(message);
	int traits = requests_interrupt(fs, interrupt->unique);
	return traits >= 0 && !(traits & REQUEST_LOCKS);
}

/* Returns false for one that is a call. */
static bool serve_message(struct fs *fs, const struct fuse_buf *message)
{
	const struct fuse_in_header *header = message->mem;
	uint32_t opcode = header->opcode;
	if (opcode == FUSE_INTERRUPT && takes_interrupt(fs, header))
		return true;
	if (opcode != FUSE_INTERRUPT && opcode != FUSE_FORGET && opcode != FUSE_BATCH_FORGET &&
	    opcode != FUSE_NOTIFY_REPLY && opcode != FUSE_DESTROY)
		return false;
	fuse_session_process_buf(fs->session, message);
	return true;
}

/* ---- Parking ---- */

static bool is_direct_append(const struct fuse_in_header *message)
{
	const struct fuse_write_in *write = protocol_arguments(message);
	return message->opcode == FUSE_WRITE && !(write->write_flags & FUSE_WRITE_CACHE) &&
	       (write->flags & (O_APPEND | O_DIRECT)) == (O_APPEND | O_DIRECT);
}

static struct lane_entry entry_for(const struct request *request,
				   const struct fuse_in_header *message)
{
	const struct fuse_write_in *write = protocol_arguments(message);
	uint64_t kind = request->opcode, file = message->nodeid;
	bool lookup = request->opcode == FUSE_LOOKUP;
	if (request->opcode == FUSE_WRITE)
		kind |= (uint64_t)(write->write_flags & FUSE_WRITE_CACHE
					   ? UINT32_MAX
					   : write->flags & (O_APPEND | O_DIRECT))
			<< 32;
	if (lookup)
		file = XXH3_64bits_withSeed(protocol_arguments(message),
					    strlen(protocol_arguments(message)), file);
	uintptr_t store = request->inode ? (uintptr_t)request->inode->store : 0;
	return (struct lane_entry){ .file_key = mix64(mix64(file) ^ kind),
				    .directory_key =
					    lookup ? mix64(mix64(message->nodeid) ^ kind) : 0,
				    .store_key = mix64(mix64(store) ^ ~kind),
				    .order = is_direct_append(message) ? request->unique : 0 };
}

enum admission { ADMITTED, PARKED, NO_MEMORY };

/* Under the lock. */
static enum admission park(struct dispatch *dispatch, struct request *request,
			   struct lane_entry *entry, const struct fuse_buf *message)
{
	struct parked *parked = malloc(sizeof(*parked) + message->size);
	if (!parked) {
		lanes_leave(&dispatch->lanes, entry);
		return NO_MEMORY;
	}
	parked->size = message->size;
	memcpy(parked->message, message->mem, message->size);
	lanes_replace(entry, &parked->entry);
	request_move(&parked->request, request);
	list_append(&dispatch->parked, &parked->link);
	dispatch->parked_count++;
	return PARKED;
}

static enum admission admit(struct dispatch *dispatch, struct request *request,
			    struct lane_entry *entry, const struct fuse_buf *message,
			    bool must_park)
{
	*entry = entry_for(request, message->mem);
	pthread_mutex_lock(&dispatch->lock);
	enum admission admission = NO_MEMORY;
	if (lanes_join(&dispatch->lanes, entry))
		admission = !must_park && lanes_admit(&dispatch->lanes, entry)
				    ? ADMITTED
				    : park(dispatch, request, entry, message);
	pthread_mutex_unlock(&dispatch->lock);
	return admission;
}

static void leave(struct dispatch *dispatch, struct lane_entry *entry)
{
	pthread_mutex_lock(&dispatch->lock);
	lanes_leave(&dispatch->lanes, entry);
	pthread_mutex_unlock(&dispatch->lock);
}

void dispatch_serve(struct dispatch *dispatch, const struct fuse_buf *message)
{
	struct fs *fs = dispatch->fs;
	enum probe_request probe = size_probe_answer(fs, message->mem);
	if (probe == PROBE_ANSWERED || serve_message(fs, message))
		return;

	struct request request;
	struct lane_entry entry;
	request_begin(&request, fs, message->mem);
	bool counted = ++dispatch->uncounted > dispatch->uncounted_most && probe == NOT_A_PROBE;
	if (counted)
		dispatch->uncounted--;
	enum admission admission =
		counted ? admit(dispatch, &request, &entry, message, false) : ADMITTED;
	if (admission == PARKED)
		return;
	handle(dispatch, &request, message);
	request_end(&request);
	if (!counted)
		dispatch->uncounted--;
	else if (admission == ADMITTED)
		leave(dispatch, &entry);
}

/* Without memory to park it, it is refused. */
static void park_always(struct dispatch *dispatch, const struct fuse_buf *message)
{
	struct request request;
	struct lane_entry entry;
	request_begin(&request, dispatch->fs, message->mem);
	if (admit(dispatch, &request, &entry, message, true) != PARKED)
		protocol_reply(dispatch->fs, request.unique, -ENOMEM, NULL, 0);
	request_end(&request);
}

void dispatch_defer(struct dispatch *dispatch, const struct fuse_buf *message)
{
	park_always(dispatch, message);
	loop_wake();
}

bool dispatch_sort_begin(struct dispatch *dispatch, const struct fuse_buf *message)
{
	if (!is_direct_append(message->mem))
		return false;
	pthread_mutex_lock(&dispatch->lock);
	dispatch->sorting++;
	pthread_mutex_unlock(&dispatch->lock);
	park_always(dispatch, message);
	return true;
}

void dispatch_sort_end(struct dispatch *dispatch)
{
	pthread_mutex_lock(&dispatch->lock);
	dispatch->sorting--;
	pthread_mutex_unlock(&dispatch->lock);
}

struct parked *dispatch_next(struct dispatch *dispatch)
{
	if (!dispatch->parked_count)
		return NULL;
	pthread_mutex_lock(&dispatch->lock);
	struct lane_entry *entry = lanes_next(&dispatch->lanes, !dispatch->sorting);
	struct parked *parked = entry ? container_of(entry, struct parked, entry) : NULL;
	if (parked)
		unpark(dispatch, parked);
	bool more = parked && lanes_have_next(&dispatch->lanes, !dispatch->sorting);
	pthread_mutex_unlock(&dispatch->lock);
	if (more)
		loop_wake();
	return parked;
}

void dispatch_resume(struct dispatch *dispatch, struct parked *parked)
{
	handle(dispatch, &parked->request,
	       &(struct fuse_buf){ .size = parked->size, .mem = parked->message });
	request_end(&parked->request);
	leave(dispatch, &parked->entry);
	free(parked);
}

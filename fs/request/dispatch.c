#include "fs/request/dispatch.h"

#include <stdlib.h>
#include <xxhash.h>

#include "fs/coherence/size_probe.h"
#include "fs/io/read.h"
#include "fs/io/syncfs.h"
#include "fs/policy/lanes.h"
#include "fs/request/loop.h"
#include "fs/request/request.h"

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

	pthread_mutex_t lock; /* for what follows */
	struct lanes lanes;
	struct list parked;
	unsigned sorting;
	struct work sweep;
	bool sweep_queued;
};

struct dispatch *dispatch_create(struct fs *fs, unsigned threads)
{
	struct dispatch *dispatch = calloc(1, sizeof(*dispatch));
	if (!dispatch || lanes_init(&dispatch->lanes, threads - threads / UNCOUNTED_SHARE)) {
		free(dispatch);
		return NULL;
	}
	dispatch->fs = fs;
	dispatch->uncounted_most = threads / UNCOUNTED_SHARE;
	thread_init_lock(&dispatch->lock);
	list_init(&dispatch->parked);
	return dispatch;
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

static void serve_read(const struct request *request, const struct kernel_message *message,
		       struct read *fetched)
{
	way_note_read(request->handle, message->thread, message->offset, message->size,
		      !message->has_lock_owner);
	struct read read;
	if (!fetched)
		read_init(&read, request->handle, message);
	read_serve(fetched ? fetched : &read);
}

static void handle(struct dispatch *dispatch, struct request *request,
		   const struct kernel_message *message, struct read *fetched)
{
	struct fs *fs = dispatch->fs;
	struct inode *changed = request->op == OP_COPY ? request->other : request->inode;
	struct store *store =
		request->traits & REQUEST_CHANGES && changed ? syncfs_begin(changed) : NULL;
	request_set_current(request);
	if (dispatch->refusing && !(request->traits & REQUEST_UNWAITED))
		protocol_reply(fs, request->unique, -ENOTCONN, NULL, 0);
	else if (request->op == OP_SYNCFS)
		syncfs_answer(fs, message);
	else if (request->op == OP_READ && !request->abandoned)
		serve_read(request, message, fetched);
	else if (!request->abandoned || request->traits & REQUEST_OUTLIVES)
		protocol_process(fs, message);
	request_set_current(NULL);
	syncfs_end(store);
}

/* libfuse asks for an interrupt again until it has seen the request, which only a lock needs. */
static void serve_untracked(struct fs *fs, const struct kernel_message *message)
{
	int traits =
		message->op == OP_INTERRUPT ? requests_interrupt(fs, message->interrupted) : -1;
	if (traits < 0 || traits & REQUEST_LOCKS)
		protocol_process(fs, message);
}

/* ---- Parking ---- */

static bool is_direct_append(const struct kernel_message *message)
{
	return message->flags == (O_APPEND | O_DIRECT);
}

static struct lane_entry entry_for(const struct request *request,
				   const struct kernel_message *message)
{
	const char *name = message->name;
	uint64_t kind = message->kind, node = message->node;
	uint64_t file = name ? XXH3_64bits_withSeed(name, strlen(name), node) : node;
	uintptr_t store = request->inode ? (uintptr_t)request->inode->store : 0;
	return (struct lane_entry){ .file_key = mix64(mix64(file) ^ kind),
				    .directory_key = name ? mix64(mix64(node) ^ kind) : 0,
				    .store_key = mix64(mix64(store) ^ ~kind),
				    .order = is_direct_append(message) ? request->unique : 0 };
}

enum admission { ADMITTED, PARKED, NO_MEMORY };

/* Under the lock. */
static enum admission park(struct dispatch *dispatch, struct request *request,
			   struct lane_entry *entry, const struct kernel_message *message)
{
	struct parked *parked = malloc(sizeof(*parked) + message->length);
	if (!parked) {
		lanes_leave(&dispatch->lanes, entry);
		return NO_MEMORY;
	}
	parked->size = message->length;
	memcpy(parked->message, message->bytes, message->length);
	lanes_replace(entry, &parked->entry);
	request_move(&parked->request, request);
	list_append(&dispatch->parked, &parked->link);
	dispatch->parked_count++;
	return PARKED;
}

static enum admission admit(struct dispatch *dispatch, struct request *request,
			    struct lane_entry *entry, const struct kernel_message *message,
			    bool must_park)
{
	*entry = entry_for(request, message);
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

void dispatch_serve(struct dispatch *dispatch, const struct kernel_message *message,
		    struct read *fetched)
{
	struct fs *fs = dispatch->fs;
	enum probe_request probe = size_probe_answer(fs, message);
	if (probe == PROBE_ANSWERED)
		return;
	if (message->traits & REQUEST_UNTRACKED) {
		serve_untracked(fs, message);
		return;
	}

	struct request request;
	struct lane_entry entry;
	request_begin(&request, fs, message);
	bool counted = ++dispatch->uncounted > dispatch->uncounted_most && probe == NOT_A_PROBE;
	if (counted)
		dispatch->uncounted--;
	enum admission admission =
		counted ? admit(dispatch, &request, &entry, message, false) : ADMITTED;
	if (admission == PARKED)
		return;
	handle(dispatch, &request, message, fetched);
	request_end(&request);
	if (!counted)
		dispatch->uncounted--;
	else if (admission == ADMITTED)
		leave(dispatch, &entry);
}

/* Without memory to park it, it is refused. */
static void park_always(struct dispatch *dispatch, const struct kernel_message *message)
{
	struct request request;
	struct lane_entry entry;
	request_begin(&request, dispatch->fs, message);
	if (admit(dispatch, &request, &entry, message, true) != PARKED)
		protocol_reply(dispatch->fs, request.unique, -ENOMEM, NULL, 0);
	request_end(&request);
}

void dispatch_defer(struct dispatch *dispatch, const struct kernel_message *message)
{
	park_always(dispatch, message);
	loop_wake();
}

bool dispatch_sort_begin(struct dispatch *dispatch, const struct kernel_message *message)
{
	if (!is_direct_append(message))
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
	struct kernel_message message;
	protocol_decode(parked->message, parked->size, &message);
	handle(dispatch, &parked->request, &message, NULL);
	request_end(&parked->request);
	leave(dispatch, &parked->entry);
	free(parked);
}

#include "fs/io/way.h"

#include <stdlib.h>

#include "base/spin.h"
#include "cache/borrower/advice.h"
#include "cache/borrower/classes.h"
#include "cache/borrower/fill.h"
#include "fs/coherence/exposure.h"
#include "fs/fuse/thread_job.h"
#include "fs/io/capturer.h"
#include "fs/io/passthrough.h"
#include "fs/store/proc_task.h"

/* And more often at first, when the thread is sampled too. */
#define REPORT_EVERY_BYTES (16 * MIB)

enum { MEMORY_FOR_EACH_HABIT = 1 << 20, HABITS_LEAST = 1024, HABITS_MOST = 65536 };

struct way_chooser {
	pthread_mutex_t lock; /* also for each file's history, and each handle's ticket */
	struct ways *ways;
};

struct way_chooser *way_chooser_create(uint64_t memory_bytes)
{
	struct way_chooser *chooser = malloc(sizeof(*chooser));
	if (!chooser)
		return NULL;
	thread_init_lock(&chooser->lock);
	chooser->ways = ways_create(
		clamp_u64(memory_bytes / MEMORY_FOR_EACH_HABIT, HABITS_LEAST, HABITS_MOST));
	if (chooser->ways)
		return chooser;
	free(chooser);
	return NULL;
}

void way_chooser_destroy(struct way_chooser *chooser)
{
	if (chooser)
		free(chooser->ways);
	free(chooser);
}

/* A file that is being written, or run, belongs in the page cache. */
static bool has_choice(const struct handle *handle, int asked)
{
	const struct file_state *state = handle->inode->state;
	return handle->inode->fs->maps_direct && !state->openers.writers &&
	       !(asked & OPEN_TO_EXECUTE) && file_state_size(state) > TINY_FILE_BYTES;
}

/* A stream is evicted from its start, though its header may be kept in use. */
static enum residence ask_kernel(struct file_state *state)
{
	const struct inode *inode = state->inode;
	if (capturer_kernel_has(inode->fs->capturer, inode_node(inode), file_state_size(state) / 8))
		return RESIDENT;
	state->was_cached = false;
	return NOT_RESIDENT;
}

static enum way ask_policy(struct handle *handle)
{
	struct inode *inode = handle->inode;
	struct file_state *state = inode->state;
	struct way_chooser *chooser = inode->fs->chooser;
	pid_t thread = handle->opener.thread;
	struct job job = job_of_thread(thread);
	struct open_advice advice = borrower_advise(inode->fs->borrower, state->file, job);
	struct way_watch *watch = &handle->watch;
	watch->watched = true;
	watch->report_at = access_enough(file_state_size(state));
	watch->ticket.opener = (struct way_opener){
		.job = job.id,
		.ram_bytes = job.ram_bytes,
		.thread = (uint64_t)thread,
		.program = program_of_thread(thread),
		.scope = inode->store->top * CLASSES_MAX + borrower_class_of(state->file),
		.file_size = file_state_size(state),
	};
	struct way_choices choices = {
		.short_of_ram = advice.short_of_ram,
		.may_pass = !advice.pool_helps && passthrough_is_possible(handle),
	};

	pthread_mutex_lock(&chooser->lock);
	if (state->was_cached && ways_hinges_on_residence(chooser->ways, &watch->ticket.opener,
							  &state->history, choices)) {
		pthread_mutex_unlock(&chooser->lock);
		choices.residence = ask_kernel(state);
		pthread_mutex_lock(&chooser->lock);
	}
	enum way way =
		ways_choose(chooser->ways, &watch->ticket, &state->history, choices, clock_now());
	pthread_mutex_unlock(&chooser->lock);
	return way;
}

int way_choose(struct handle *handle, int asked, bool retried)
{
	static const enum counter_id counters[] = { [WAY_CACHED] = COUNTER_opens_cached,
						    [WAY_DIRECT] = COUNTER_opens_direct,
						    [WAY_PASSTHROUGH] = COUNTER_opens_passthrough };
	enum way way = has_choice(handle, asked) ? ask_policy(handle) : WAY_CACHED;
	int err = passthrough_join(handle, asked, way == WAY_PASSTHROUGH, retried);
	if (err)
		return err;
	if (handle->backing_id)
		way = WAY_PASSTHROUGH;
	else if (handle->append_only || file_is_exposed(handle->inode->state))
		way = WAY_DIRECT;
	else if (way == WAY_PASSTHROUGH)
		way = handle->watch.ticket.otherwise;
	handle->watch.way = way;
	if (way == WAY_DIRECT && handle->watch.watched &&
	    file_state_size(handle->inode->state) <= SMALL_FILE_BYTES_MOST)
		spin_beware_of_crowds(clock_now()); /* a loader decodes each file that it reads */
	if (way == WAY_CACHED)
		handle->inode->state->was_cached = true;
	counter_add(handle->inode->fs->counters, counters[way], 1);
	return 0;
}

/* Passed-through reads are not seen. By its program's habit, the first opener reads it all. */
static bool is_presumed_read(const struct handle *handle)
{
	return handle->backing_id && handle->passes_first && !file_is_exposed(handle->inode->state);
}

static void report(struct handle *handle, const struct access_tally *tally, bool closed)
{
	struct way_watch *watch = &handle->watch;
	struct way_chooser *chooser = handle->inode->fs->chooser;
	const struct way_report seen = {
		.way = watch->way,
		.pattern = access_pattern_of(tally, watch->ticket.opener.file_size),
		.bytes = is_presumed_read(handle) ? watch->ticket.opener.file_size
						  : access_bytes(tally),
		.paged_bytes = tally->paged_bytes,
		.closed = closed,
	};
	pthread_mutex_lock(&chooser->lock);
	ways_learn(chooser->ways, &watch->ticket, &handle->inode->state->history, seen,
		   clock_now());
	pthread_mutex_unlock(&chooser->lock);
}

/* Under the watch's lock, which it lets go of meanwhile. */
static void sample(struct way_watch *watch, pid_t thread)
{
	pthread_mutex_unlock(&watch->lock);
	thread_will_sleep(); /* /proc waits for an exec, which may be waiting for a FLUSH */
	struct thread_io now;
	bool found = task_io(thread, &now);
	pthread_mutex_lock(&watch->lock);
	if (found && watch->sampled == thread) {
		access_note_thread(&watch->tally, watch->first_sample, now);
	} else if (found && !watch->sampled) {
		watch->sampled = thread;
		watch->first_sample = now;
	}
}

void way_note_read(struct handle *handle, pid_t thread, uint64_t offset, size_t size, bool paged)
{
	struct way_watch *watch = &handle->watch;
	/* Some kernels splice through the page cache whatever the way. The pages are locked now. */
	if (paged && file_is_exposed(handle->inode->state))
		file_state_invalidate(handle->inode->state, (struct span){ offset, offset + size });
	if (!watch->watched)
		return;
	uint64_t file_size = watch->ticket.opener.file_size;
	bool samples = paged && watch->way == WAY_CACHED && file_size > SMALL_FILE_BYTES_MOST;

	pthread_mutex_lock(&watch->lock);
	bool first = !access_bytes(&watch->tally);
	access_note(&watch->tally, offset, size, paged, file_size);
	if (paged && watch->way == WAY_DIRECT)
		watch->tally.paged_by = ACCESS_MAPPED;
	uint64_t bytes = access_bytes(&watch->tally);
	bool due = bytes >= watch->report_at;
	if (due)
		watch->report_at = bytes + min_u64(bytes, REPORT_EVERY_BYTES);
	if (samples && first)
		sample(watch, thread);
	else if (samples && due && watch->sampled && bytes < 2 * REPORT_EVERY_BYTES)
		sample(watch, watch->sampled);
	const struct access_tally tally = watch->tally;
	pthread_mutex_unlock(&watch->lock);
	if (due)
		report(handle, &tally, false);
}

void way_close(struct handle *handle)
{
	struct way_watch *watch = &handle->watch;
	passthrough_leave(handle);
	if (watch->way == WAY_CACHED)
		handle->inode->state->was_cached = true;
	if (!watch->watched)
		return;
	pthread_mutex_lock(&watch->lock);
	const struct access_tally tally = watch->tally;
	pthread_mutex_unlock(&watch->lock);
	report(handle, &tally, true);
	/* Or a mount with no pool would forecast that one could do nothing for its streams. */
	if (is_presumed_read(handle) && watch->ticket.reuse != REUSE_NEAR)
		borrower_observe_passed(handle->inode->fs->borrower, handle->inode->state->file,
					watch->ticket.opener.file_size);
}

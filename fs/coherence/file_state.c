#include "fs/coherence/file_state.h"

#include <stdlib.h>

#include "cache/borrower/volume.h"
#include "fs/coherence/size_probe.h"
#include "fs/inode/resolve.h"

#define SEVERAL_SIZES UINT32_MAX

/* A stat has its answer either way, and the kernel asks again when a read reaches the old end. */
#define STAT_PROBE_NS (100 * MILLISECOND)

/* While a write extends a file the kernel takes no size, and that write may be waiting for the
 * READ's page. So the READ has to fail in the end. */
#define READ_PROBE_NS (5 * SECOND)

static struct observation observation_of(const struct stat_snapshot *snapshot)
{
	const struct stat *found = &snapshot->attributes;
	const struct file_stamp stamp = { .size = (uint64_t)found->st_size,
					  .mtime_ns = clock_nanoseconds(found->st_mtim),
					  .ctime_ns = clock_nanoseconds(found->st_ctim) };
	return (struct observation){ stamp, snapshot->at };
}

void file_state_apply_effects(struct file_state *state)
{
	struct fs *fs = state->inode->fs;
	struct coherence_effects effects = state->coherence.effects;
	state->coherence.effects = (struct coherence_effects){ 0 };
	struct span span = effects.unpool;
	if (effects.unshare)
		borrower_unshare(fs->borrower, state->file);
	if (!span_empty(span))
		borrower_invalidate(fs->borrower, state->file, span.start,
				    span.end == TO_THE_END ? TO_THE_END : span.end - span.start);
	if (effects.outside_changes)
		counter_add(fs->counters, COUNTER_files_outside_changes, effects.outside_changes);
}

void file_state_unlock(struct file_state *state)
{
	file_state_apply_effects(state);
	pagecache_queue(state);
	pthread_mutex_unlock(&state->lock);
}

/* ---- Life ---- */

/* Below 4 GiB, the size itself. */
static uint32_t size_digest(uint64_t size)
{
	return (uint32_t)(size + mix64(size >> 32));
}

/* Of two replies that overlap, the kernel keeps whichever comes first. Until the file has a state
 * nothing sets that right, so it is remembered that they differed. */
static void note_reported(struct inode *inode, const struct stat_snapshot *snapshot)
{
	uint32_t change = (uint32_t)clock_nanoseconds(snapshot->attributes.st_ctim);
	bool first = !atomic_exchange(&inode->reported_ctime, change);
	uint32_t size = size_digest(snapshot->attributes.st_size), reported = inode->reported_size,
		 next;
	do
		next = inode->state || reported == size || (first && !reported) ? size
										: SEVERAL_SIZES;
	while (!atomic_compare_exchange_weak(&inode->reported_size, &reported, next));
}

int file_state_create(struct inode *inode, const struct stat_snapshot *snapshot)
{
	if (inode->state)
		return 0;
	struct file_state *state = malloc(sizeof(*state));
	if (!state)
		return -ENOMEM;
	*state = (struct file_state){ .inode = inode,
				      .linked = snapshot->attributes.st_nlink > 1,
				      .lock = PTHREAD_MUTEX_INITIALIZER,
				      .progress = PTHREAD_COND_INITIALIZER };
	struct fs *fs = inode->fs;
	store_observe(inode->store, snapshot);
	const struct coherence_rules rules = { .checks = fs->check_outside,
					       .shares = fs->volume,
					       .remote = inode_is_remote(inode),
					       .clock = store_clock(inode->store) };
	coherence_init(&state->coherence, rules, observation_of(snapshot), clocks_now());

	pthread_mutex_lock(&state->lock);
	pthread_mutex_lock(&fs->inodes->lock);
	bool first = !inode->state;
	uint32_t reported = inode->reported_size, size = size_digest(file_state_size(state));
	if (first) {
		state->file = borrower_attach(fs->borrower, &inode->key, &state->coherence.stamp,
					      inode_node(inode));
		inode->state = state;
	}
	pthread_mutex_unlock(&fs->inodes->lock);
	/* Once more, for a reply that was put together just before the state was there. */
	if (reported != size || inode->reported_size != size)
		coherence_lose_size(&state->coherence);
	pthread_mutex_unlock(&state->lock);
	if (!first)
		free(state);
	return 0;
}

void file_state_destroy(struct file_state *state)
{
	const struct file_stamp *stamp =
		state->deleted ? NULL : coherence_forget(&state->coherence);
	file_state_apply_effects(state);
	borrower_change_end(state->inode->fs->borrower, &state->exposure.guard, NULL);
	borrower_detach(state->inode->fs->borrower, state->file, stamp);
	pthread_mutex_destroy(&state->lock);
	free(state->dirty);
	free(state->locks);
	free(state);
}

/* ---- Stats of the store ---- */

static void note_inode(struct inode *inode, const struct stat_snapshot *snapshot)
{
	inode->set_id = snapshot->attributes.st_mode & (S_ISUID | S_ISGID);
	store_observe(inode->store, snapshot);
}

static void note_links(struct file_state *state, const struct stat_snapshot *snapshot)
{
	struct observation observed = observation_of(snapshot);
	if (memcmp(&observed.stamp, &state->coherence.stamp, sizeof(observed.stamp)) != 0)
		return;
	state->linked = snapshot->attributes.st_nlink > 1;
	state->deleted = !snapshot->attributes.st_nlink;
}

void file_state_observe_locked(struct file_state *state, const struct stat_snapshot *snapshot,
			       enum occasion occasion)
{
	uint64_t seen_at = state->coherence.seen_at;
	coherence_observe(&state->coherence, observation_of(snapshot), occasion, clocks_now());
	if (state->coherence.seen_at != seen_at) /* O_TMPFILE's may yet be given a name */
		note_links(state, snapshot);
	file_state_apply_effects(state);
}

void file_state_observe(struct inode *inode, const struct stat_snapshot *snapshot)
{
	note_inode(inode, snapshot);
	struct file_state *state = inode->state;
	if (!state)
		return;
	pthread_mutex_lock(&state->lock);
	file_state_observe_locked(state, snapshot, SEEN_IN_PASSING);
	file_state_unlock(state);
}

void file_state_stamped(struct file_state *state, const struct stat_snapshot *after)
{
	struct observation observed = after ? observation_of(after) : (struct observation){ 0 };
	if (after)
		store_observe(state->inode->store, after);
	pthread_mutex_lock(&state->lock);
	coherence_stamped(&state->coherence, after ? &observed : NULL, clocks_now());
	if (after)
		note_links(state, after);
	file_state_unlock(state);
}

void file_state_restamp(struct file_state *state, int fd)
{
	pthread_mutex_lock(&state->lock);
	bool due = state->coherence.unstamped && !state->coherence.changing;
	pthread_mutex_unlock(&state->lock);
	struct stat_snapshot snapshot;
	if (due && !backing_stat(fd, "", FROM_SERVER, &snapshot))
		file_state_observe(state->inode, &snapshot);
}

static void settle_dispute(struct file_state *state, struct stat_snapshot *snapshot)
{
	pthread_mutex_lock(&state->lock);
	bool disputed = coherence_disputes(&state->coherence, observation_of(snapshot).stamp);
	pthread_mutex_unlock(&state->lock);
	if (!disputed)
		return;
	struct stat_snapshot fresh;
	if (!resolve_stat(state->inode, FROM_SERVER, &fresh))
		*snapshot = fresh;
	file_state_observe(state->inode, snapshot);
}

bool file_state_report(struct inode *inode, struct stat_snapshot *snapshot, enum report_wait wait)
{
	note_inode(inode, snapshot);
	note_reported(inode, snapshot);
	struct file_state *state = inode->state;
	if (!state)
		return true;
	struct coherence *coherence = &state->coherence;
	if (coherence->rules.remote)
		settle_dispute(state, snapshot);

	pthread_mutex_lock(&state->lock);
	file_state_observe_locked(state, snapshot,
				  coherence->rules.remote ? SEEN_IN_CACHE : SEEN_IN_PASSING);
	uint64_t size = coherence->size;
	if (wait != WAIT_NONE && !coherence_pages_allow(coherence, size)) {
		pthread_mutex_unlock(&state->lock);
		pagecache_await(state, size);
		pthread_mutex_lock(&state->lock);
	}
	if (wait == WAIT_FOR_SIZE && !coherence_size_is_known(coherence)) {
		file_state_unlock(state);
		size_probe_run(state, snapshot, clock_now() + STAT_PROBE_NS);
		pthread_mutex_lock(&state->lock);
	}
	snapshot->attributes.st_size = (off_t)coherence_size_to_report(coherence);
	bool known = coherence_size_is_known(coherence);
	bool current = known && coherence_pages_allow(coherence, 0);
	file_state_unlock(state);
	if (!known && size_probes_can_reach(inode->fs->probes))
		inode_expire_attributes(inode);
	return current;
}

int file_state_revalidate(struct file_state *state, const struct stat_snapshot *snapshot,
			  enum occasion occasion, struct span record)
{
	note_inode(state->inode, snapshot);
	pthread_mutex_lock(&state->lock);
	if (state->openers.written_bytes)
		coherence_record_locked(&state->coherence, record);
	file_state_observe_locked(state, snapshot, occasion);
	uint64_t size = file_state_size(state);
	if (!coherence_pages_allow(&state->coherence, size)) {
		pthread_mutex_unlock(&state->lock);
		pagecache_await(state, size);
		pthread_mutex_lock(&state->lock);
	}
	int err = 0;
	if (occasion != SEEN_AT_CREATE && !coherence_size_is_known(&state->coherence)) {
		file_state_unlock(state);
		err = size_probe_run(state, snapshot, NEVER);
		pthread_mutex_lock(&state->lock);
	}
	for (uint64_t replies = state->coherence.probe_replies;
	     !err && !coherence_probes_returned(&state->coherence, replies);) {
		thread_will_sleep();
		pthread_cond_wait(&state->progress, &state->lock);
	}
	file_state_unlock(state);
	return err == -ENODEV ? 0 : err;
}

bool file_state_is_current(struct file_state *state)
{
	pthread_mutex_lock(&state->lock);
	if (!coherence_pages_allow(&state->coherence, 0)) {
		pthread_mutex_unlock(&state->lock);
		pagecache_await(state, 0);
		pthread_mutex_lock(&state->lock);
	}
	bool known = coherence_size_is_known(&state->coherence);
	file_state_unlock(state);
	return known;
}

void file_state_invalidate(struct file_state *state, struct span span)
{
	pthread_mutex_lock(&state->lock);
	coherence_distrust(&state->coherence, span);
	file_state_unlock(state);
}

void file_state_invalidate_now(struct file_state *state, struct span span)
{
	pthread_mutex_lock(&state->lock);
	coherence_distrust(&state->coherence, span);
	file_state_apply_effects(state);
	pthread_mutex_unlock(&state->lock);
	pagecache_await(state, 0);
}

/* ---- Reads ---- */

bool file_state_settle(struct file_state *state)
{
	if (!state->coherence.racy_until)
		return true;
	pthread_mutex_lock(&state->lock);
	bool settled = coherence_settle(&state->coherence, clock_now());
	file_state_unlock(state);
	return settled;
}

struct page_read file_state_read_begin(struct file_state *state, struct span span)
{
	pagecache_note_used(&state->pages);
	if (!coherence_watches_reads(&state->coherence, state->openers.writers))
		return (struct page_read){ 0 };
	pthread_mutex_lock(&state->lock);
	struct page_read read = coherence_read_begin(&state->coherence, span, clock_now());
	file_state_unlock(state);
	return read;
}

void file_state_read_end(struct file_state *state, struct page_read read, struct span loaded)
{
	if (!read.racy && !read.reread)
		return;
	pthread_mutex_lock(&state->lock);
	coherence_read_end(&state->coherence, read, loaded);
	file_state_unlock(state);
}

/* Returns whether it waited. */
static bool await_truncation(struct file_state *state)
{
	pthread_mutex_lock(&state->lock);
	bool waits = state->coherence.max_size == UINT64_MAX;
	if (waits)
		pthread_cond_wait(&state->progress, &state->lock);
	pthread_mutex_unlock(&state->lock);
	return waits;
}

int file_state_confirm_end(struct file_state *state, struct early_end *early)
{
	thread_will_sleep();
	if (state->inode->fs->hooks->is_abandoned())
		return -EINTR;
	if (await_truncation(state)) {
		early->waited = 0;
		return 0;
	}
	if (early->waited >= READ_PROBE_NS)
		return -EIO;
	bool repeated = early->waited && early->end == early->end_before;
	early->end_before = early->end;

	struct stat_snapshot snapshot;
	int err = resolve_stat(state->inode, FROM_SERVER, &snapshot);
	if (err)
		return err;
	struct coherence *coherence = &state->coherence;
	pthread_mutex_lock(&state->lock);
	file_state_observe_locked(state, &snapshot, SEEN_IN_PASSING);
	if (repeated)
		coherence_met_end(coherence, early->end, early->began_at, clocks_now());
	bool probes = coherence->size <= early->end && !coherence_may_end_at(coherence, early->end);
	file_state_unlock(state);

	uint64_t began_at = clock_now();
	err = probes ? size_probe_run(state, &snapshot, began_at + READ_PROBE_NS - early->waited)
		     : 0;
	early->waited += max_u64(clock_now() - began_at, MILLISECOND);
	early->may_end_anywhere = err == -ENODEV;
	return err == -ETIMEDOUT ? -EIO : early->may_end_anywhere ? 0 : err;
}

#include "fs/coherence/file_state.h"

#include <limits.h>
#include <stdlib.h>

#include "base/log.h"
#include "cache/borrower/volume.h"
#include "fs/coherence/pagecache.h"
#include "fs/coherence/sharing.h"
#include "fs/coherence/size_probe.h"
#include "fs/request/request.h"
#include "fs/inode/resolve.h"
#include "fs/state.h"

#define SEVERAL_SIZES UINT32_MAX

/* A stat has its answer either way, and the kernel asks again when a read reaches the old end. */
#define STAT_PROBE_NS (100 * MILLISECOND)

/* While a write extends a file the kernel takes no size, and that write may be waiting for the
 * READ's page. So the READ has to fail in the end. */
#define READ_PROBE_NS (5 * SECOND)

static struct look look_of(const struct stat_snapshot *snapshot)
{
	return (struct look){ { .size = (uint64_t)snapshot->attributes.st_size,
				.mtime_ns = clock_nanoseconds(snapshot->attributes.st_mtim),
				.ctime_ns = clock_nanoseconds(snapshot->attributes.st_ctim) },
			      snapshot->at };
}

void content_carry_out(struct file_state *content)
{
	struct fs *fs = content->inode->fs;
	struct coherence_effects effects = content->state.effects;
	content->state.effects = (struct coherence_effects){ 0 };
	struct span span = effects.unpool;
	if (effects.unshare)
		borrower_unshare(fs->borrower, content->file);
	if (!span_empty(span))
		borrower_invalidate(fs->borrower, content->file, span.start,
				    span.end == TO_THE_END ? TO_THE_END : span.end - span.start);
	if (effects.outside_changes)
		counter_add(fs->counters, COUNTER_files_outside_changes, effects.outside_changes);
}

void content_unlock(struct file_state *content)
{
	content_carry_out(content);
	pagecache_queue(content);
	pthread_mutex_unlock(&content->lock);
}

/* ---- Life ---- */

/* Below 4 GiB, the size itself. */
static uint32_t size_digest(uint64_t size)
{
	return (uint32_t)(size + mix64(size >> 32));
}

/* Of two replies that overlap, the kernel keeps whichever comes first. Until the file has content
 * nothing sets that right, so it is remembered that they differed. */
static void note_told(struct inode *inode, const struct stat_snapshot *snapshot)
{
	uint32_t change = (uint32_t)clock_nanoseconds(snapshot->attributes.st_ctim);
	bool first = !atomic_exchange(&inode->told_change, change);
	uint32_t size = size_digest(snapshot->attributes.st_size), told = inode->told_size, next;
	do
		next = inode->content || told == size || (first && !told) ? size : SEVERAL_SIZES;
	while (!atomic_compare_exchange_weak(&inode->told_size, &told, next));
}

int content_create(struct inode *inode, const struct stat_snapshot *snapshot)
{
	if (inode->content)
		return 0;
	struct file_state *content = malloc(sizeof(*content));
	if (!content)
		return -ENOMEM;
	*content = (struct file_state){ .inode = inode,
					.linked = snapshot->attributes.st_nlink > 1,
					.lock = PTHREAD_MUTEX_INITIALIZER,
					.moved = PTHREAD_COND_INITIALIZER,
					.locks.turn = PTHREAD_MUTEX_INITIALIZER };
	struct fs *fs = inode->fs;
	store_observe(inode->store, snapshot);
	const struct coherence_rules rules = { .checks = fs->check_outside,
					       .shares = fs->volume,
					       .remote = inode_is_remote(inode),
					       .clock = store_clock(inode->store) };
	coherence_init(&content->state, rules, look_of(snapshot), moment_now());
	list_init(&content->dirty.link);
	list_init(&content->locks.holders);
	list_init(&content->locks.waiters);
	list_init(&content->locks.link);

	pthread_mutex_lock(&content->lock);
	pthread_mutex_lock(&fs->inodes.lock);
	bool first = !inode->content;
	uint32_t told = inode->told_size, size = size_digest(content_size(content));
	if (first) {
		content->file = borrower_attach(fs->borrower, &inode->key, &content->state.stamp,
						inode_node(inode));
		inode->content = content;
	}
	pthread_mutex_unlock(&fs->inodes.lock);
	/* Once more, for a reply that was put together just before the content was there. */
	if (told != size || inode->told_size != size)
		coherence_lose_size(&content->state);
	pthread_mutex_unlock(&content->lock);
	if (!first)
		free(content);
	return 0;
}

void content_destroy(struct inode *inode)
{
	struct file_state *content = inode->content;
	if (!content)
		return;
	const struct file_stamp *stamp =
		content->deleted ? NULL : coherence_forget(&content->state);
	content_carry_out(content);
	borrower_detach(inode->fs->borrower, content->file, stamp);
	pthread_mutex_destroy(&content->lock);
	free(content);
}

/* ---- Looks ---- */

static void note_inode(struct inode *inode, const struct stat_snapshot *snapshot)
{
	inode->set_id = snapshot->attributes.st_mode & (S_ISUID | S_ISGID);
	store_observe(inode->store, snapshot);
}

static void note_links(struct file_state *content, const struct stat_snapshot *snapshot)
{
	struct look look = look_of(snapshot);
	if (memcmp(&look.stamp, &content->state.stamp, sizeof(look.stamp)) != 0)
		return;
	content->linked = snapshot->attributes.st_nlink > 1;
	content->deleted = !snapshot->attributes.st_nlink;
}

static void observe(struct file_state *content, const struct stat_snapshot *snapshot,
		    enum occasion occasion)
{
	uint64_t seen_at = content->state.seen_at;
	coherence_observe(&content->state, look_of(snapshot), occasion, moment_now());
	if (content->state.seen_at != seen_at) /* O_TMPFILE's may yet be given a name */
		note_links(content, snapshot);
	content_carry_out(content);
}

void content_observe(struct inode *inode, const struct stat_snapshot *snapshot)
{
	note_inode(inode, snapshot);
	struct file_state *content = inode->content;
	if (!content)
		return;
	pthread_mutex_lock(&content->lock);
	observe(content, snapshot, SEEN_IN_PASSING);
	content_unlock(content);
}

static void settle_dispute(struct file_state *content, struct stat_snapshot *snapshot)
{
	pthread_mutex_lock(&content->lock);
	bool disputed = coherence_disputes(&content->state, look_of(snapshot).stamp);
	pthread_mutex_unlock(&content->lock);
	if (!disputed)
		return;
	struct stat_snapshot fresh;
	if (!reach_look(content->inode, FROM_SERVER, &fresh))
		*snapshot = fresh;
	content_observe(content->inode, snapshot);
}

/* Under the lock. Returns once a probe could give the kernel the size that the file has now. */
static void await_pages(struct file_state *content)
{
	struct coherence *state = &content->state;
	uint64_t size = state->size;
	for (pagecache_await(content); !coherence_may_tell(state, size); pagecache_await(content)) {
		if (coherence_round_needed(state) > state->rounds_done)
			continue;
		thread_will_sleep();
		pthread_cond_wait(&content->moved, &content->lock);
	}
}

bool content_tell(struct inode *inode, struct stat_snapshot *snapshot, enum patience patience)
{
	note_inode(inode, snapshot);
	note_told(inode, snapshot);
	struct file_state *content = inode->content;
	if (!content)
		return true;
	struct coherence *state = &content->state;
	if (state->rules.remote)
		settle_dispute(content, snapshot);

	pthread_mutex_lock(&content->lock);
	observe(content, snapshot, state->rules.remote ? SEEN_IN_CACHE : SEEN_IN_PASSING);
	if (patience != AT_ONCE)
		await_pages(content);
	if (patience == AWAIT_PAGES_SIZE && !coherence_size_is_known(state)) {
		content_unlock(content);
		probe_size(content, snapshot, clock_now() + STAT_PROBE_NS);
		pthread_mutex_lock(&content->lock);
	}
	snapshot->attributes.st_size = (off_t)coherence_size_to_tell(state);
	bool known = coherence_size_is_known(state);
	bool current = known && coherence_round_needed(state) == state->rounds_done;
	content_unlock(content);
	if (!known && !inode->fs->probes.unreachable)
		pagecache_expire_attributes(inode);
	return current;
}

int content_promise(struct file_state *content, const struct stat_snapshot *snapshot,
		    enum occasion occasion, struct span record)
{
	note_inode(content->inode, snapshot);
	pthread_mutex_lock(&content->lock);
	if (content->written_bytes)
		coherence_record_locked(&content->state, record);
	observe(content, snapshot, occasion);
	await_pages(content);
	int err = 0;
	if (occasion != SEEN_AT_CREATE && !coherence_size_is_known(&content->state)) {
		content_unlock(content);
		err = probe_size(content, snapshot, NEVER);
		pthread_mutex_lock(&content->lock);
	}
	for (uint64_t replies = content->state.probe_replies;
	     !err && !coherence_probes_returned(&content->state, replies);) {
		thread_will_sleep();
		pthread_cond_wait(&content->moved, &content->lock);
	}
	content_unlock(content);
	return err == -ENODEV ? 0 : err;
}

bool content_is_current(struct file_state *content)
{
	pthread_mutex_lock(&content->lock);
	pagecache_await(content);
	bool known = coherence_size_is_known(&content->state);
	content_unlock(content);
	return known;
}

void content_invalidate(struct file_state *content, struct span span)
{
	pthread_mutex_lock(&content->lock);
	coherence_distrust(&content->state, span);
	content_unlock(content);
}

void content_retract(struct file_state *content, struct span span)
{
	pthread_mutex_lock(&content->lock);
	coherence_distrust(&content->state, span);
	pagecache_await(content);
	content_unlock(content);
}

/* ---- Reads ---- */

bool content_settle(struct file_state *content)
{
	if (!content->state.racy_until)
		return true;
	pthread_mutex_lock(&content->lock);
	bool settled = coherence_settle(&content->state, clock_now());
	content_unlock(content);
	return settled;
}

struct page_read content_read_begin(struct file_state *content, struct span span)
{
	if (!content->pages.used)
		content->pages.used = true;
	if (!coherence_watches_reads(&content->state, content->writers))
		return (struct page_read){ 0 };
	pthread_mutex_lock(&content->lock);
	struct page_read read = coherence_read_begin(&content->state, span, clock_now());
	content_unlock(content);
	return read;
}

void content_read_end(struct file_state *content, struct page_read read, struct span loaded)
{
	if (!read.racy && !read.reread)
		return;
	pthread_mutex_lock(&content->lock);
	coherence_read_end(&content->state, read, loaded);
	content_unlock(content);
}

/* Returns whether it waited. */
static bool await_truncation(struct file_state *content)
{
	pthread_mutex_lock(&content->lock);
	bool waits = content->state.reach == UINT64_MAX;
	if (waits)
		pthread_cond_wait(&content->moved, &content->lock);
	pthread_mutex_unlock(&content->lock);
	return waits;
}

int content_confirm_end(struct file_state *content, struct early_end *early)
{
	thread_will_sleep();
	if (call_is_abandoned())
		return -EINTR;
	if (await_truncation(content)) {
		early->waited = 0;
		return 0;
	}
	if (early->waited >= READ_PROBE_NS)
		return -EIO;
	bool repeated = early->waited && early->end == early->end_before;
	early->end_before = early->end;

	struct stat_snapshot snapshot;
	int err = reach_look(content->inode, FROM_SERVER, &snapshot);
	if (err)
		return err;
	struct coherence *state = &content->state;
	pthread_mutex_lock(&content->lock);
	observe(content, &snapshot, SEEN_IN_PASSING);
	if (repeated)
		coherence_met_end(state, early->end, early->began_at, moment_now());
	bool probes = state->size <= early->end && !coherence_may_end_at(state, early->end);
	content_unlock(content);

	uint64_t began_at = clock_now();
	err = probes ? probe_size(content, &snapshot, began_at + READ_PROBE_NS - early->waited) : 0;
	early->waited += max_u64(clock_now() - began_at, MILLISECOND);
	early->unguarded = err == -ENODEV;
	return err == -ETIMEDOUT ? -EIO : early->unguarded ? 0 : err;
}

/* ---- Changes ---- */

static void leave_to_others(struct file_state *content, bool may_wait)
{
	uint64_t cached = content->was_read ? UINT64_MAX : content->written_bytes;
	pthread_mutex_lock(&content->lock);
	uint64_t wait = coherence_leave(&content->state, may_wait && !content->deleted ? cached : 0,
					moment_now());
	pthread_mutex_unlock(&content->lock);
	if (wait)
		sharing_sleep(wait);
}

void content_closed(struct file_state *content)
{
	leave_to_others(content, true);
}

void content_restamp(struct file_state *content, int fd)
{
	pthread_mutex_lock(&content->lock);
	bool due = content->state.unstamped && !content->state.changing;
	pthread_mutex_unlock(&content->lock);
	struct stat_snapshot snapshot;
	if (due && !backing_look(fd, "", FROM_SERVER, &snapshot))
		content_observe(content->inode, &snapshot);
}

static void begin(struct change *change, const struct stat_snapshot *before)
{
	struct file_state *content = change->content;
	struct stat_snapshot snapshot;
	pthread_mutex_lock(&content->lock);
	if (!before && coherence_wants_look(&content->state)) {
		pthread_mutex_unlock(&content->lock);
		before = backing_look(change->fd, "", FROM_SERVER, &snapshot) ? NULL : &snapshot;
		pthread_mutex_lock(&content->lock);
	}
	if (before)
		observe(content, before, SEEN_IN_PASSING);
	coherence_change_begin(&content->state, &change->what);
	content_unlock(content);
}

int change_begin(struct change *change, struct inode *inode, int fd,
		 const struct stat_snapshot *before, bool resizes)
{
	*change = (struct change){ .fd = fd, .what.reach = resizes ? UINT64_MAX : 0 };
	if (!S_ISREG(inode->type))
		return 0;

	struct stat_snapshot snapshot;
	if (!inode->content) {
		int err = before ? 0 : backing_look(fd, "", FROM_SERVER, &snapshot);
		before = before ? before : &snapshot;
		if (!err)
			err = content_create(inode, before);
		if (err)
			return err;
	}
	change->content = inode->content;
	begin(change, before);
	return 0;
}

void change_begin_writing(struct change *change, struct file_state *content, int fd,
			  enum write_path path, uint64_t reach)
{
	*change = (struct change){ content, fd, { .writes = true, .path = path, .reach = reach } };
	begin(change, NULL);
}

static bool stamp(struct change *change, struct stat_snapshot *after)
{
	struct file_state *content = change->content;
	bool seen = change->fd >= 0 && !backing_look(change->fd, "", FROM_SERVER, after);
	struct look look = seen ? look_of(after) : (struct look){ 0 };
	if (seen)
		store_observe(content->inode->store, after);
	pthread_mutex_lock(&content->lock);
	coherence_stamped(&content->state, seen ? &look : NULL, moment_now());
	if (seen)
		note_links(content, after);
	content_unlock(content);
	return seen;
}

bool change_end(struct change *change, struct stat_snapshot *after)
{
	struct file_state *content = change->content;
	if (!content)
		return false;

	pthread_mutex_lock(&content->lock);
	bool looks = coherence_change_end(&content->state, &change->what, clock_now());
	pthread_cond_broadcast(&content->moved);
	pthread_mutex_unlock(&content->lock);
	bool seen = looks && stamp(change, after);
	if (!change->what.writes) {
		content->reader = 0; /* its rights may have changed */
		/* An open writer's close will wait. Once left early, there is nothing to keep. */
		leave_to_others(content, !content->writers && !change->what.left_early);
	}
	return seen;
}

void content_await_abandoned(struct file_state *content)
{
	if (!content->inode->abandoned_changes)
		return;
	thread_will_sleep();
	pthread_mutex_lock(&content->lock);
	while (content->inode->abandoned_changes)
		pthread_cond_wait(&content->moved, &content->lock);
	pthread_mutex_unlock(&content->lock);
}

void content_abandoned_landed(struct inode *inode)
{
	inode->abandoned_changes--;
	struct file_state *content = inode->content;
	if (!content)
		return;
	pthread_mutex_lock(&content->lock);
	pthread_cond_broadcast(&content->moved);
	pthread_mutex_unlock(&content->lock);
}

void content_disown_change(struct inode *inode)
{
	pagecache_expire_attributes(inode);
	struct file_state *content = inode->content;
	if (!content)
		return;
	pthread_mutex_lock(&content->lock);
	coherence_distrust(&content->state, WHOLE_FILE);
	coherence_lose_size(&content->state);
	content_unlock(content);
}

/* ---- Lost writes ---- */

void content_lose_writes(struct file_state *content, int err)
{
	struct inode *inode = content->inode;
	pthread_mutex_lock(&content->lock);
	bool news = !content->losses.unheard || content->losses.last != err;
	content->losses.count++;
	content->losses.last = err;
	content->losses.unheard = true;
	coherence_distrust(&content->state, WHOLE_FILE); /* nothing says which writes they were */
	content_unlock(content);
	inode->fs->unheard_loss = err;

	char path[PATH_MAX];
	if (news)
		log_error("writes to %s/%s were lost: %s", inode->fs->mountpoint,
			  inode_path(inode, path, sizeof(path)) ? path : "(a deleted file)",
			  strerror(-err));
}

int content_loss_at_close(struct file_state *content, const atomic_uint *heard)
{
	if (content->losses.count == *heard)
		return 0;
	pthread_mutex_lock(&content->lock);
	int err = content->losses.last;
	pagecache_await(content);
	content_unlock(content);
	return err;
}

int content_loss_at_sync(struct file_state *content, atomic_uint *heard)
{
	pthread_mutex_lock(&content->lock);
	unsigned count = content->losses.count;
	bool news = atomic_exchange(heard, count) != count || content->losses.unheard;
	int err = news ? content->losses.last : 0;
	content->losses.unheard = false;
	if (news)
		pagecache_await(content);
	content_unlock(content);
	return err;
}

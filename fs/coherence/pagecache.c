#include "fs/coherence/pagecache.h"

#include <stdlib.h>
#include <unistd.h>

#include "fs/coherence/file_state.h"
#include "fs/store/proc_task.h"

#define WRITING_NS SECOND /* after a write, more are expected for this long */
#define LULL_NS (2 * MILLISECOND)
#define CHECK_EVERY_NS (250 * MICROSECOND)

enum { CHECKS_ASLEEP = 20 };

static void notify(struct file_state *state, struct span span)
{
	if (span_empty(span) || span.start > INT64_MAX)
		return;
	thread_will_sleep();
	off_t length = span.end > INT64_MAX ? 0 : (off_t)(span.end - span.start);
	/* It fails only if the kernel has nothing to invalidate. */
	fuse_lowlevel_notify_inval_inode(state->inode->fs->session, inode_node(state->inode),
					 (off_t)span.start, length);
}

/* ---- Rounds ---- */

void pagecache_await(struct file_state *state, uint64_t size)
{
	struct coherence *coherence = &state->coherence;
	pthread_mutex_lock(&state->lock);
	uint64_t needed = coherence_round_needed(coherence);
	while (coherence->rounds_done < needed || !coherence_may_report(coherence, size)) {
		bool only_size = coherence->rounds_done >= needed;
		struct span span;
		if (coherence_round_begin(coherence, &span)) {
			pthread_mutex_unlock(&state->lock);
			notify(state, span);
			pthread_mutex_lock(&state->lock);
			coherence_round_end(coherence);
			pthread_cond_broadcast(&state->progress);
		} else {
			thread_will_sleep();
			pthread_cond_wait(&state->progress, &state->lock);
		}
		if (only_size) /* what held that back may have left more pages stale */
			needed = coherence_round_needed(coherence);
	}
	file_state_unlock(state);
}

static void remove_stale(struct work *work)
{
	struct file_state *state = container_of(work, struct file_state, pages.work);
	for (bool more = true; more;) {
		pagecache_await(state, 0);
		pthread_mutex_lock(&state->lock);
		more = state->pages.queued = !span_empty(state->coherence.stale);
		pthread_mutex_unlock(&state->lock);
	}
	inode_put(state->inode);
}

void pagecache_queue(struct file_state *state)
{
	struct fs *fs = state->inode->fs;
	if (span_empty(state->coherence.stale) || state->pages.queued || fs->quiet)
		return;
	state->pages.queued = true;
	inode_hold(state->inode);
	workqueue_add(fs->helpers, &state->pages.work, remove_stale);
}

/* ---- Other removals ---- */

static void remove_now(struct file_state *state, struct span span)
{
	if (span_empty(span) || !state->pages.used)
		return;
	pthread_mutex_lock(&state->lock);
	coherence_removal_begin(&state->coherence);
	pthread_mutex_unlock(&state->lock);
	notify(state, span);
	pthread_mutex_lock(&state->lock);
	coherence_removal_end(&state->coherence);
	pthread_mutex_unlock(&state->lock);
}

void pagecache_mapped_write_begin(struct file_state *state, uint64_t bytes)
{
	state->pages.writing++;
	state->pages.written += bytes;
}

void pagecache_mapped_write_end(struct file_state *state)
{
	state->pages.writing--;
	if (!state->pages.waiters)
		return;
	pthread_mutex_lock(&state->lock);
	pthread_cond_broadcast(&state->progress);
	pthread_mutex_unlock(&state->lock);
}

/* The kernel may hold more requests back until those under way have been answered, and does not say
 * so. Therefore a lull must follow. Once more than the whole file has come, what comes is new. */
void pagecache_await_mapped_writes(struct file_state *state)
{
	struct pagecache *pages = &state->pages;
	if (!pages->writing)
		return;
	thread_will_sleep();
	pages->waiters++;
	uint64_t first = pages->written;
	for (bool more = true; more;) {
		uint64_t seen = pages->written, most = first + 2 * file_state_size(state);
		clock_sleep(LULL_NS);
		more = (pages->writing || pages->written != seen) && seen <= most;
		pthread_mutex_lock(&state->lock);
		while (more && pages->writing && pages->written <= most)
			pthread_cond_wait(&state->progress, &state->lock);
		pthread_mutex_unlock(&state->lock);
	}
	pages->waiters--;
}

bool pagecache_may_be_dirty(const struct file_state *state)
{
	return state->openers.mappers && state->pages.used;
}

void pagecache_flush(struct file_state *state, struct span span)
{
	if (state->openers.mappers)
		remove_now(state, span);
	pagecache_await_mapped_writes(state);
}

static void rescue(struct work *work)
{
	struct file_state *state = container_of(work, struct file_state, pages.rescue);
	remove_now(state, WHOLE_FILE);
	state->inode->fs->rescues--;
	event_signal(&state->inode->fs->stop_wakeup);
	inode_put(state->inode);
}

void pagecache_rescue(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (!state || !state->openers.mappers)
		return;
	inode_hold(inode)->fs->rescues++;
	workqueue_add(inode->fs->helpers, &state->pages.rescue, rescue);
}

void pagecache_extended(struct file_state *state, uint64_t size, bool may_wait)
{
	pthread_mutex_lock(&state->lock);
	struct span exposed = coherence_extended(&state->coherence, size);
	pthread_mutex_unlock(&state->lock);
	if (may_wait)
		remove_now(state, exposed);
}

void pagecache_drop(struct file_state *state, struct span span)
{
	/* The kernel caches a write before it sends it. A page that is removed in between could be
	 * read back with its old bytes, so the write must wait until it is removed again. To keep
	 * that rare, a file that is being written is left for the kernel to evict. */
	uint64_t written_at = state->pages.written_at;
	bool busy = written_at && clock_now() < written_at + WRITING_NS;
	if (state->openers.writers && (busy || state->pages.partial_page))
		return;
	pthread_mutex_lock(&state->lock);
	bool probing = !list_empty(&state->coherence.probes); /* which a drop would overtake */
	pthread_mutex_unlock(&state->lock);
	if (probing || atomic_exchange(&state->pages.dropping, true))
		return;
	remove_now(state, span);
	state->pages.dropping = false;
}

/* ---- A page that a write has filled in part ----
 * If the page was not up to date, the write keeps it locked until the reply, and it needs no
 * removing. Nothing in the request says whether it was. So another thread tries, and the write goes
 * on once that has either finished or stayed asleep on the lock, with no READ to account for it. */

struct page_removal {
	struct work work;
	struct file_state *state;
	struct span page;
	atomic_int thread;
	atomic_uint users;
	struct event finished;
};

static void removal_put(struct page_removal *removal)
{
	if (--removal->users)
		return;
	inode_put(removal->state->inode);
	free(removal);
}

static void try_removing(struct work *work)
{
	struct page_removal *removal = container_of(work, struct page_removal, work);
	removal->thread = gettid();
	remove_now(removal->state, removal->page);
	event_signal(&removal->finished);
	removal_put(removal);
}

static bool has_early_reads(struct file_state *state)
{
	pthread_mutex_lock(&state->lock);
	bool any = state->coherence.rereading_early;
	pthread_mutex_unlock(&state->lock);
	return any;
}

static void remove_unless_locked(struct file_state *state, struct span page)
{
	thread_will_sleep();
	struct page_removal *removal;
	/* The write cannot fail now, and nothing announces that there is memory again. */
	while (!(removal = malloc(sizeof(*removal))))
		clock_sleep(MILLISECOND);
	*removal = (struct page_removal){ .state = state, .page = page, .users = 2 };
	inode_hold(state->inode);
	workqueue_add(state->inode->fs->helpers, &removal->work, try_removing);
	for (unsigned asleep = 0; asleep < CHECKS_ASLEEP &&
				  !event_wait(&removal->finished, clock_now() + CHECK_EVERY_NS);)
		asleep = !has_early_reads(state) && task_is_blocked(removal->thread) ? asleep + 1
										     : 0;
	removal_put(removal);
}

static void note_cached_write(struct file_state *state, struct span meant, bool partial_page)
{
	state->pages.written_at = clock_now();
	if (partial_page && !state->pages.partial_page)
		state->pages.partial_page = true;
	if (meant.end - meant.start >= PAGE_BYTES)
		pagecache_note_used(&state->pages);
}

void pagecache_written(struct file_state *state, struct file_change *write, struct span meant,
		       struct span stored)
{
	enum write_path path = write->path;
	uint64_t page = (uint64_t)getpagesize();
	bool partial_page =
		path == WRITE_CACHED && (meant.end % page || meant.end - meant.start < page);
	if (path == WRITE_CACHED)
		note_cached_write(state, meant, partial_page);

	pthread_mutex_lock(&state->lock);
	struct span wrong = coherence_written(&state->coherence, write, meant, stored);
	do {
		while (!coherence_probes_returned(&state->coherence, write->probe_replies)) {
			thread_will_sleep();
			pthread_cond_wait(&state->progress, &state->lock);
		}
		if (span_empty(wrong) || !state->pages.used)
			continue;
		file_state_unlock(state);
		uint64_t last_page = partial_page ? (meant.end - 1) / page * page : wrong.end;
		remove_now(state, (struct span){ wrong.start, min_u64(wrong.end, last_page) });
		if (wrong.end > last_page)
			remove_unless_locked(state, (struct span){ last_page, meant.end });
		pthread_mutex_lock(&state->lock);
	} while (!coherence_write_answer(&state->coherence, write, &wrong));
	if (write->outgrows)
		pthread_cond_broadcast(&state->progress);
	file_state_unlock(state);
}

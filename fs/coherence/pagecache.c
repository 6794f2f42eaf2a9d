#include "fs/coherence/pagecache.h"

#include <stdlib.h>
#include <unistd.h>

#include "fs/state.h"
#include "fs/store/proc_task.h"

#define WRITING_NS SECOND /* after a write, more are expected for this long */
#define LOOK_EVERY_NS (250 * MICROSECOND)

enum { LOOKS_ASLEEP = 20, LULL_US = 2000 };

static void notify(struct file_state *content, struct span span)
{
	if (span_empty(span) || span.start > INT64_MAX)
		return;
	thread_will_sleep();
	off_t length = span.end > INT64_MAX ? 0 : (off_t)(span.end - span.start);
	/* It fails only if the kernel has nothing to invalidate. */
	fuse_lowlevel_notify_inval_inode(content->inode->fs->session, inode_node(content->inode),
					 (off_t)span.start, length);
}

bool pagecache_expire_attributes(struct inode *inode)
{
	return !fuse_lowlevel_notify_inval_inode(inode->fs->session, inode_node(inode), -1, 0);
}

/* ---- Rounds ---- */

void pagecache_await(struct file_state *content)
{
	struct coherence *state = &content->state;
	content_carry_out(content);
	for (uint64_t needed = coherence_round_needed(state); state->rounds_done < needed;) {
		struct span span;
		if (!coherence_round_begin(state, &span)) {
			thread_will_sleep();
			pthread_cond_wait(&content->moved, &content->lock);
			continue;
		}
		pthread_mutex_unlock(&content->lock);
		notify(content, span);
		pthread_mutex_lock(&content->lock);
		coherence_round_end(state);
		pthread_cond_broadcast(&content->moved);
	}
}

static void remove_stale(struct work *work)
{
	struct file_state *content = container_of(work, struct file_state, pages.work);
	pthread_mutex_lock(&content->lock);
	while (!span_empty(content->state.stale))
		pagecache_await(content);
	content->pages.queued = false;
	pthread_mutex_unlock(&content->lock);
	inode_put(content->inode);
}

void pagecache_queue(struct file_state *content)
{
	struct fs *fs = content->inode->fs;
	if (span_empty(content->state.stale) || content->pages.queued || fs->quiet)
		return;
	content->pages.queued = true;
	inode_hold(content->inode);
	workqueue_add(fs->helpers, &content->pages.work, remove_stale);
}

/* ---- Other removals ---- */

static void remove_now(struct file_state *content, struct span span)
{
	if (span_empty(span) || !content->pages.used)
		return;
	pthread_mutex_lock(&content->lock);
	coherence_removal_begin(&content->state);
	pthread_mutex_unlock(&content->lock);
	notify(content, span);
	pthread_mutex_lock(&content->lock);
	coherence_removal_end(&content->state);
	pthread_mutex_unlock(&content->lock);
}

void pagecache_writeback_begin(struct file_state *content, uint64_t bytes)
{
	content->pages.writing++;
	content->pages.written += bytes;
}

void pagecache_writeback_end(struct file_state *content)
{
	content->pages.writing--;
}

/* The kernel may hold more requests back until those under way have been answered, so a lull must
 * follow. Once more than the whole file has come, what comes is new. */
void pagecache_await_writeback(struct file_state *content)
{
	if (!content->pages.writing)
		return;
	thread_will_sleep();
	uint64_t first = content->pages.written, seen;
	do {
		seen = content->pages.written;
		usleep(LULL_US);
	} while ((content->pages.writing || content->pages.written != seen) &&
		 seen - first <= 2 * content_size(content));
}

void pagecache_flush(struct file_state *content, struct span span)
{
	if (content->mappers)
		remove_now(content, span);
	pagecache_await_writeback(content);
}

static void rescue(struct work *work)
{
	struct file_state *content = container_of(work, struct file_state, pages.rescue);
	remove_now(content, WHOLE_FILE);
	content->inode->fs->rescues--;
	inode_put(content->inode);
}

void pagecache_rescue(struct file_state *content)
{
	struct fs *fs = inode_hold(content->inode)->fs;
	fs->rescues++;
	workqueue_add(fs->helpers, &content->pages.rescue, rescue);
}

void pagecache_extended(struct file_state *content, uint64_t size, bool may_wait)
{
	pthread_mutex_lock(&content->lock);
	struct span exposed = coherence_extended(&content->state, size);
	pthread_mutex_unlock(&content->lock);
	if (may_wait)
		remove_now(content, exposed);
}

void pagecache_drop(struct file_state *content, struct span span)
{
	/* Either way the next write is safe, but it might have to wait for a repair. */
	uint64_t written_at = content->pages.written_at;
	bool busy = written_at && clock_now() < written_at + WRITING_NS;
	if (content->writers && (busy || content->pages.ragged))
		return;
	pthread_mutex_lock(&content->lock);
	bool probing = !list_empty(&content->state.probes); /* which a drop would overtake */
	pthread_mutex_unlock(&content->lock);
	if (probing || atomic_exchange(&content->pages.dropping, true))
		return;
	remove_now(content, span);
	content->pages.dropping = false;
}

/* ---- A page that a write has filled in part ----
 * If the page was not up to date, the write keeps it locked until the reply, and it needs no
 * removing. Nothing in the request says whether it was. So another thread tries, and the write goes
 * on once that has either finished or stayed asleep on the lock, with no READ to account for it. */

struct attempt {
	struct work work;
	struct file_state *content;
	struct span page;
	atomic_int thread;
	atomic_uint users;
	struct event finished;
};

static void attempt_put(struct attempt *attempt)
{
	if (--attempt->users)
		return;
	inode_put(attempt->content->inode);
	free(attempt);
}

static void try_removing(struct work *work)
{
	struct attempt *attempt = container_of(work, struct attempt, work);
	attempt->thread = gettid();
	remove_now(attempt->content, attempt->page);
	event_signal(&attempt->finished);
	attempt_put(attempt);
}

static bool has_early_reads(struct file_state *content)
{
	pthread_mutex_lock(&content->lock);
	bool any = content->state.rereading_early;
	pthread_mutex_unlock(&content->lock);
	return any;
}

static void remove_unless_locked(struct file_state *content, struct span page)
{
	thread_will_sleep();
	struct attempt *attempt;
	while (!(attempt = malloc(sizeof(*attempt))))
		usleep(1000);
	*attempt = (struct attempt){ .content = content, .page = page, .users = 2 };
	inode_hold(content->inode);
	workqueue_add(content->inode->fs->helpers, &attempt->work, try_removing);
	for (unsigned asleep = 0;
	     asleep < LOOKS_ASLEEP && !event_wait(&attempt->finished, clock_now() + LOOK_EVERY_NS);)
		asleep = !has_early_reads(content) && task_is_blocked(attempt->thread) ? asleep + 1
										       : 0;
	attempt_put(attempt);
}

static void note_cached_write(struct file_state *content, struct span meant, bool ragged)
{
	content->pages.written_at = clock_now();
	if (ragged && !content->pages.ragged)
		content->pages.ragged = true;
	if (meant.end - meant.start >= PAGE_BYTES && !content->pages.used)
		content->pages.used = true;
}

void pagecache_written(struct file_state *content, struct file_change *write, struct span meant,
		       struct span stored)
{
	enum write_path path = write->path;
	uint64_t page = (uint64_t)getpagesize();
	bool ragged = path == WRITE_CACHED && (meant.end % page || meant.end - meant.start < page);
	if (path == WRITE_CACHED)
		note_cached_write(content, meant, ragged);

	pthread_mutex_lock(&content->lock);
	struct span wrong = coherence_written(&content->state, write, meant, stored);
	do {
		if (span_empty(wrong) || !content->pages.used)
			continue;
		content_unlock(content);
		uint64_t last_page = ragged ? (meant.end - 1) / page * page : wrong.end;
		remove_now(content, (struct span){ wrong.start, min_u64(wrong.end, last_page) });
		if (wrong.end > last_page)
			remove_unless_locked(content, (struct span){ last_page, meant.end });
		pthread_mutex_lock(&content->lock);
	} while (!coherence_write_answer(&content->state, write, &wrong));
	if (write->outgrows)
		pthread_cond_broadcast(&content->moved);
	content_unlock(content);
}

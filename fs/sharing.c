#include "fs/sharing.h"

#include "base/thread.h"
#include "cache/volume.h"
#include "fs/naming.h"
#include "fs/state.h"

#define WAITS_APART_NS SECOND
enum { WAITS_IN_A_ROW = 3 }; /* enough for a close, a chmod and a rename */

static struct store_clock *clock_of(const struct content *content)
{
	struct store *store = naming_store(content->inode->fs->volume, &content->inode->key);
	return store ? &store->clock : NULL;
}

uint64_t sharing_settles_at(const struct content *content)
{
	return settling_time(clock_of(content), content->stamp.ctime_ns, content->shared.seen_at,
			     clock_today());
}

static uint64_t time_left(const struct content *content)
{
	if (content->changing || content->unstamped)
		return FINE_TICK_NS;
	uint64_t at = sharing_settles_at(content);
	return at - min_u64(at, clock_now());
}

static void stop(struct content *content)
{
	if (content->shared.on)
		borrower_unshare(content->inode->fs->borrower, content->file);
	content->shared.on = false;
	content->shared.settled = false;
}

void sharing_note_stamp(struct content *content)
{
	if (!content->inode->fs->volume)
		return;
	stop(content);
	content->shared.seen_at = clock_now();
	content->shared.due = !content->shared.changed;
}

void sharing_note_change(struct content *content)
{
	stop(content);
	content->shared.changed = true;
	content->shared.due = false;
}

void sharing_note_invalidation(struct content *content)
{
	if (content->inode->fs->volume)
		content->shared.due = true;
}

void sharing_opened(struct content *content)
{
	if (!content->inode->fs->volume)
		return;
	pthread_mutex_lock(&content->lock);
	if (content->shared.changed && !time_left(content))
		content->shared.changed = false;
	content->shared.due = !content->shared.changed; /* a directory above it may have moved */
	pthread_mutex_unlock(&content->lock);
}

/* Returns the time left. */
static uint64_t share(struct content *content, const struct file_identity *identity)
{
	uint64_t left = content->shared.settled ? 0 : time_left(content);
	if (!left)
		content_end_doubt(content); /* first, since an invalidation ends the sharing */
	content->shared.on = true;
	content->shared.settled = !left;
	content->shared.due = left;
	if (!borrower_share(content->inode->fs->borrower, content->file, identity->bytes,
			    sizeof(identity->bytes), content->stamp.size, !left))
		content->shared.due = true;
	return left;
}

/* Brings the borrower up to date, and returns the time left. `stamp` is the one that it concerns.
 */
static uint64_t review(struct content *content, struct file_stamp *stamp)
{
	struct inode *inode = content->inode;
	pthread_mutex_lock(&content->lock);
	*stamp = content->stamp;
	bool linked = content->linked, wanted = stamp->size && !content->shared.changed;
	pthread_mutex_unlock(&content->lock);

	/* Readahead takes the content's lock while the inode table's holder may be waiting for it.
	 */
	struct file_identity identity;
	bool named = wanted && naming_identify(inode->fs->volume, inode, stamp, linked, &identity);

	pthread_mutex_lock(&content->lock);
	uint64_t left = 0;
	if (content->shared.changed || memcmp(stamp, &content->stamp, sizeof(*stamp)) != 0) {
		left = max_u64(time_left(content), MILLISECOND);
		content->shared.due = !content->shared.changed;
	} else if (named) {
		left = share(content, &identity);
	} else if (wanted || !stamp->size) {
		content->shared.due = false; /* one that has lost its path keeps the name it had */
	}
	pthread_mutex_unlock(&content->lock);
	return left;
}

bool sharing_may_wait(struct content *content)
{
	if (content->shared.waited_for == content->shared.seen_at)
		return true;
	uint64_t now = clock_now(), at = max_u64(content->shared.rested_at, now) + WAITS_APART_NS;
	if (at > now + WAITS_IN_A_ROW * WAITS_APART_NS)
		return false;
	content->shared.rested_at = at;
	content->shared.waited_for = content->shared.seen_at;
	return true;
}

void sharing_sleep(uint64_t ns)
{
	struct timespec pause = clock_timespec(ns);
	thread_will_sleep();
	while (nanosleep(&pause, &pause) && errno == EINTR) {
	}
}

void sharing_prepare(struct content *content)
{
	if (!content->shared.due)
		return;
	struct file_stamp stamp;
	uint64_t left = review(content, &stamp);
	if (!left || !content->shared.due ||
	    !settling_is_worth_waiting(clock_of(content), stamp.ctime_ns, stamp.size, left,
				       clock_now(), clock_today()))
		return;
	pthread_mutex_lock(&content->lock);
	bool waits = sharing_may_wait(content);
	pthread_mutex_unlock(&content->lock);
	if (!waits)
		return;
	sharing_sleep(left);
	review(content, &stamp);
}

uint64_t sharing_start(struct content *content)
{
	if (!content->inode->fs->volume)
		return 0;
	sharing_opened(content);
	return review(content, &(struct file_stamp){ 0 });
}

void sharing_confirm(struct content *content, int fd, uint64_t start, uint64_t end)
{
	struct inode *inode = content->inode;
	struct sighting sighting;
	if (inode->remote)
		thread_will_sleep();
	if (!backing_look(fd, "", FROM_SERVER, &sighting)) {
		content_observe(inode, &sighting, SEEN_IN_PASSING);
		return;
	}
	borrower_invalidate(inode->fs->borrower, content->file, start, end - start);
	sharing_note_invalidation(content);
}

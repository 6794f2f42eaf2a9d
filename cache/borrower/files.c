#include "cache/borrower/volume/volume.h"

#include <string.h>

enum { EXTENTS_DISCARDED_AT_ONCE = 2 };

bool file_can_be_exclusive(const struct borrower *borrower, const struct cached_file *file)
{
	return file->pages > SMALL_FILE_PAGES && !borrower->classes.all[file->class].min_pages;
}

void range_guard_open(struct range_guard *guard, struct cached_file *file, uint64_t first,
		      uint64_t end, bool changes)
{
	*guard = (struct range_guard){
		.file = file, .first = first, .end = end, .changes = changes
	};
	list_for_each (at, &file->guards) {
		struct range_guard *other = container_of(at, struct range_guard, link);
		if (other->first < end && first < other->end) {
			other->invalidated |= changes;
			guard->invalidated |= other->changes;
		}
	}
	list_append(&file->guards, &guard->link);
}

/* A page that is overwritten stays in the kernel's cache, and so keeps its place in the order. */
static void entry_forget(void *context, struct entry *entry, uint64_t name)
{
	struct borrower *borrower = context;
	claim_outdate(borrower, entry);
	entry->sending = false;
	if (!claim_release(borrower, entry, name, false))
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
}

void entry_unqueue(void *borrower, struct entry *entry, uint64_t name)
{
	(void)name;
	if (!entry->queued)
		return;
	entry->queued = false;
	entry->mark = 0;
	((struct borrower *)borrower)->queued--;
}

void entry_abandon(void *borrower, struct entry *entry, uint64_t name)
{
	entry_forget(borrower, entry, name);
	entry_unqueue(borrower, entry, name);
}

static void open_change(struct borrower *borrower, struct range_guard *guard,
			struct cached_file *file, uint64_t offset, uint64_t length)
{
	bool open_ended = length >= UINT64_MAX - offset;
	uint64_t first = offset / PAGE_BYTES;
	uint64_t end = pages_in(open_ended ? UINT64_MAX : offset + length);
	range_guard_open(guard, file, first, end, true);
	volume_unshare(file);

	/* The ticket keeps reads off the range, so others can have the lock meanwhile. */
	entry_visitor *visit = end - first > FILL_PAGES_MAX + 1 ? entry_abandon : entry_forget;
	while ((first = catalog_visit(&borrower->catalog, file, first, end, visit, borrower)) < end)
		thread_share_lock(&borrower->lock);
}

static void invalidate(struct borrower *borrower, struct cached_file *file, uint64_t offset,
		       uint64_t length)
{
	struct range_guard guard;
	open_change(borrower, &guard, file, offset, length);
	list_remove(&guard.link);
}

void borrower_change_begin(struct borrower *borrower, struct range_guard *guard,
			   struct cached_file *file, uint64_t offset, uint64_t length)
{
	guard->file = NULL;
	if (!file)
		return;
	pthread_mutex_lock(&borrower->lock);
	open_change(borrower, guard, file, offset, length);
	pthread_mutex_unlock(&borrower->lock);
}

static void range_guard_close(struct borrower *borrower, struct range_guard *guard)
{
	if (!guard->file)
		return;
	pthread_mutex_lock(&borrower->lock);
	list_remove(&guard->link);
	pthread_mutex_unlock(&borrower->lock);
	guard->file = NULL;
}

void borrower_change_end(struct borrower *borrower, struct range_guard *guard,
			 const struct written *written)
{
	if (guard->file && written)
		intake_written(borrower, guard, written);
	range_guard_close(borrower, guard);
}

void borrower_invalidate(struct borrower *borrower, struct cached_file *file, uint64_t offset,
			 uint64_t length)
{
	if (!file)
		return;
	pthread_mutex_lock(&borrower->lock);
	invalidate(borrower, file, offset, length);
	pthread_mutex_unlock(&borrower->lock);
}

bool borrower_fill_current(struct borrower *borrower, const struct fill *fill)
{
	pthread_mutex_lock(&borrower->lock);
	bool current = fill->guard.file && !fill->guard.invalidated;
	pthread_mutex_unlock(&borrower->lock);
	return current;
}

void borrower_fill_end(struct borrower *borrower, struct fill *fill)
{
	range_guard_close(borrower, &fill->guard);
}

/* Attaching and detaching hold up the mount's table of inodes, so the pages of a large file are
 * left to the tending thread. True if so: the file has then lost its key. */
static bool discard_later(struct borrower *borrower, struct cached_file *file)
{
	uint64_t name = page_name(file, 0);
	if (file->block_count <= EXTENTS_DISCARDED_AT_ONCE ||
	    !queue_push(&borrower->discards, &name))
		return false;
	catalog_retire_file(&borrower->catalog, file);
	event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	return true;
}

bool files_discard_some(struct borrower *borrower)
{
	if (!borrower->discards.length)
		return false;
	uint64_t *name = queue_at(&borrower->discards, 0);
	struct cached_file *file = catalog_file_of(&borrower->catalog, *name);
	uint64_t next = catalog_visit(&borrower->catalog, file, page_index(*name), INDEX_LIMIT,
				      entry_abandon, borrower);
	if (next < INDEX_LIMIT) {
		*name = page_name(file, next);
		return true;
	}
	queue_pop(&borrower->discards);
	file->held = false;
	catalog_prune_file(&borrower->catalog, file);
	return true;
}

struct cached_file *borrower_attach(struct borrower *borrower, const struct file_key *key,
				    const struct file_stamp *stamp, uint64_t node)
{
	pthread_mutex_lock(&borrower->lock);
	struct cached_file *file = catalog_file(&borrower->catalog, key);
	if (file && file->node)
		file = NULL;
	bool outdated = file && memcmp(&file->stamp, stamp, sizeof(*stamp)) != 0;
	if (outdated && discard_later(borrower, file))
		file = catalog_file(&borrower->catalog, key);
	if (file) {
		file->node = node;
		file->pages = pages_in(stamp->size);
		if (outdated)
			invalidate(borrower, file, 0, TO_THE_END);
	}
	pthread_mutex_unlock(&borrower->lock);
	return file;
}

void borrower_opened(struct cached_file *file)
{
	if (file)
		file->opens++;
}

void borrower_closed(struct cached_file *file)
{
	if (file)
		file->closes++;
}

void borrower_detach(struct borrower *borrower, struct cached_file *file,
		     const struct file_stamp *stamp)
{
	if (!file)
		return;
	pthread_mutex_lock(&borrower->lock);
	assert(list_empty(&file->guards));
	if (stamp)
		file->stamp = *stamp;
	else if (!discard_later(borrower, file))
		invalidate(borrower, file, 0, TO_THE_END);
	file->node = 0;
	volume_unshare(file);
	catalog_prune_file(&borrower->catalog, file);
	pthread_mutex_unlock(&borrower->lock);
}

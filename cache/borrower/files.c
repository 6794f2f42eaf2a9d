/* Files as the file system attaches them, and changes to their bytes. */
#include <string.h>

#include "cache/borrower/private/private.h"
#include "cache/borrower/volume/volume.h"

enum { BLOCKS_DISCARDED_AT_ONCE = 2 };

void borrower_change_begin(struct borrower *borrower, struct range_guard *guard,
			   struct cached_file *file, uint64_t offset, uint64_t length)
{
	guard->file = NULL;
	if (!file)
		return;
	uint64_t first = offset / PAGE_BYTES;
	uint64_t end = pages_in(length >= UINT64_MAX - offset ? UINT64_MAX : offset + length);
	entry_visitor *visit = end - first > FILL_PAGES_MAX + 1 ? entry_abandon : entry_forget;
	struct catalog *catalog = catalog_lock_file(borrower, file);
	range_guard_open(guard, file, first, end, true);
	volume_unshare(file);
	first = catalog_visit(catalog, file, first, end, visit, borrower);
	catalog_unlock(catalog);
	/* The guard keeps reads off the range, so others can have the lock meanwhile. */
	entries_visit(borrower, file, first, end, visit, borrower);
}

void borrower_change_end(struct borrower *borrower, struct range_guard *guard,
			 const struct written *written)
{
	if (guard->file && written)
		admit_written(borrower, guard, written);
	range_guard_close(borrower, guard);
}

void borrower_invalidate(struct borrower *borrower, struct cached_file *file, uint64_t offset,
			 uint64_t length)
{
	struct range_guard guard;
	borrower_change_begin(borrower, &guard, file, offset, length);
	range_guard_close(borrower, &guard);
}

static void discard_now(struct borrower *borrower, struct cached_file *file)
{
	for (uint64_t first = 0; first < INDEX_LIMIT;)
		first = catalog_visit(catalog_of(borrower, page_name(file, 0)), file, first,
				      INDEX_LIMIT, entry_abandon, borrower);
}

/* Attaching and detaching hold up the mount's table of inodes, so the pages of a large file are
 * left to the maintenance thread. True if so: the file has then lost its key. */
static bool discard_later(struct borrower *borrower, struct cached_file *file)
{
	uint64_t name = page_name(file, 0);
	struct shard *shard = shard_of(&borrower->shards, name);
	if (file->block_count <= BLOCKS_DISCARDED_AT_ONCE || !queue_push(&shard->discards, &name))
		return false;
	catalog_retire_file(&shard->catalog, file);
	borrower_wake(borrower, DUTY_MAINTAIN);
	return true;
}

struct cached_file *borrower_attach(struct borrower *borrower, const struct file_key *key,
				    const struct file_stamp *stamp, uint64_t node)
{
	struct shards *shards = &borrower->shards;
	struct catalog *catalog = shard_lock(&shards->at[catalog_shard_for(&shards->budget, key)]);
	struct cached_file *file = catalog_file(catalog, key);
	if (file && file->node)
		file = NULL;
	bool outdated = file && memcmp(&file->stamp, stamp, sizeof(*stamp)) != 0;
	if (outdated && discard_later(borrower, file))
		file = catalog_file(catalog, key);
	if (file) {
		file->node = node;
		file->pages = pages_in(stamp->size);
		if (outdated)
			discard_now(borrower, file);
	}
	catalog_unlock(catalog);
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
	struct catalog *catalog = catalog_lock_file(borrower, file);
	assert(list_empty(&file->guards));
	if (stamp)
		file->stamp = *stamp;
	else if (!discard_later(borrower, file))
		discard_now(borrower, file);
	file->node = 0;
	volume_unshare(file);
	catalog_prune_file(catalog, file);
	catalog_unlock(catalog);
}

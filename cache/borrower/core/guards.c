#include "cache/borrower/core/guards.h"

#include <string.h>

static void invalidate_overlaps(struct range_guard *guard)
{
	list_for_each (at, &guard->file->guards) {
		struct range_guard *other = container_of(at, struct range_guard, link);
		if (other->first >= guard->end || guard->first >= other->end)
			continue;
		if (guard->changes)
			other->invalidated = true;
		if (other->changes)
			guard->invalidated = true;
	}
}

void range_guard_open(struct range_guard *guard, struct cached_file *file, uint64_t first,
		      uint64_t end, bool changes)
{
	*guard = (struct range_guard){
		.file = file, .first = first, .end = end, .changes = changes
	};
	file->changes += changes;
	if (file->changes)
		invalidate_overlaps(guard);
	list_append(&file->guards, &guard->link);
}

void range_guard_close(struct borrower *borrower, struct range_guard *guard)
{
	if (!guard->file)
		return;
	struct catalog *catalog = catalog_lock_file(borrower, guard->file);
	list_remove(&guard->link);
	guard->file->changes -= guard->changes;
	catalog_unlock(catalog);
	guard->file = NULL;
}

void fill_open(struct fill *fill)
{
	assert(fill->state == FILL_IDLE);
	fill->state = FILL_FETCHED;
	fill->end = NO_END_SEEN;
	memset(fill->hit, false, fill->count);
	fill->shared = (struct shared_fill){ 0 };
	fill->guard.file = NULL;
	if (fill->file && fill->first + fill->count <= INDEX_LIMIT)
		range_guard_open(&fill->guard, fill->file, fill->first, fill->first + fill->count,
				 false);
}

unsigned fill_hits(const struct fill *fill, uint64_t first, unsigned count)
{
	unsigned hits = 0;
	for (unsigned i = 0; i < count; i++)
		hits += fill->hit[first - fill->first + i];
	return hits;
}

int fill_read(struct fill *fill, unsigned first, unsigned count, uint64_t *took)
{
	uint8_t *pages = fill->pages + first * PAGE_BYTES;
	uint64_t offset = (fill->first + first) * PAGE_BYTES;
	ssize_t got = fill->store->read(fill, pages, count * PAGE_BYTES, offset, took);
	if (got < 0)
		return (int)got;
	if ((size_t)got < count * PAGE_BYTES) {
		memset(pages + got, 0, pages_in(got) * PAGE_BYTES - got);
		fill->end = offset + got;
	}
	return (int)pages_in(got);
}

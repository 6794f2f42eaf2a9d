/* Pools, drops and locates private pages at a user's request. */
#include "cache/borrower/private/private.h"

#include <errno.h>

#define PUT_TIMEOUT (3 * SECOND) /* longer than any exchange may take */
#define WARMING_LASTS SECOND

/* This node's own lender adds nothing to the page cache of a job that shares its RAM, so it gets
 * such a job's pages only where there is no other. The same goes for a slow one. */
static struct put_options warm_options(struct borrower *borrower, struct job job)
{
	struct put_options how = { .job = NO_JOB,
				   .warm = true,
				   .may_stay = job.apart || !borrower->peers.others };
	borrower->peers.warming_until = borrower_now(borrower) + WARMING_LASTS;
	how.however_slow = !any_peer_takes(borrower, how);
	return how;
}

struct pool_outlook private_outlook(struct borrower *borrower, struct job job)
{
	struct pool_outlook outlook = { 0 };
	uint64_t held = 0, capacity = 0;
	pthread_mutex_lock(&borrower->lock);
	struct put_options how = warm_options(borrower, job);
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		struct peer *peer = &borrower->peers.at[i];
		const struct tenancy *tenancy = &borrower->claims.tenancies[peer->tenancy];
		if (peer_answers(peer))
			outlook.unfreed +=
				tenancy->unfreed + peer_frees_untold(peer) + peer->exchanges;
		if (peer_takes(borrower, peer, how)) {
			outlook.lenders++;
			outlook.slow += peer->health.slow;
			outlook.room += peer->room;
			held += tenancy->pages + peer->outbox_count;
			capacity += peer->capacity;
		} else if (peer->link.state == LINK_IDLE) {
			outlook.unasked++;
		} else if (peer->link.state != LINK_UP || !peer->tenancy_id || peer->health.slow) {
			outlook.down += peer->name[0] && !peer_is_own(borrower, peer);
		}
	}
	outlook.reach = min_u64(outlook.room + held + classes_deficit(borrower), capacity);
	outlook.capped = classes_have_maximum(borrower);
	pthread_mutex_unlock(&borrower->lock);
	return outlook;
}

static const struct peer *reachable_peer(const struct borrower *borrower, const struct entry *entry)
{
	const struct peer *peer = claim_peer(borrower, entry);
	return peer && peer->link.state == LINK_UP ? peer : NULL;
}

unsigned private_locate(struct borrower *borrower, const struct cached_file *file, uint64_t first,
			unsigned count, uint16_t *peer_ids)
{
	unsigned found = 0;
	pthread_mutex_lock(&borrower->lock);
	struct catalog *catalog = catalog_lock_file(borrower, file);
	for (unsigned i = 0; i < count && first + i < INDEX_LIMIT; i++) {
		const struct peer *peer =
			reachable_peer(borrower, catalog_find(catalog, page_name(file, first + i)));
		peer_ids[i] = peer ? (uint16_t)peer->id : NO_PEER;
		found += peer != NULL;
	}
	catalog_unlock(catalog);
	pthread_mutex_unlock(&borrower->lock);
	return found;
}

struct eviction {
	struct borrower *borrower;
	unsigned pooled;
};

static void evict_entry(void *context, struct entry *entry, uint64_t name)
{
	struct eviction *eviction = context;
	eviction->pooled += claim_peer(eviction->borrower, entry) != NULL;
	entry_abandon(eviction->borrower, entry, name);
}

unsigned private_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
		       unsigned count)
{
	struct eviction eviction = { .borrower = borrower };
	entries_visit(borrower, file, first, first + count, evict_entry, &eviction);
	return eviction.pooled;
}

/* Adds the pages that are pooled to a mask, and returns those that are still on their way. */
static uint64_t note_pooled(const struct borrower *borrower, const struct fill *fill,
			    uint64_t *pooled)
{
	uint64_t sending = 0;
	struct entry *entries[BATCH_PAGES];
	struct catalog *catalog = catalog_lock_file(borrower, fill->file);
	catalog_find_run(catalog, page_name(fill->file, fill->first), fill->count, entries);
	for (unsigned i = 0; i < fill->count; i++) {
		const struct entry *entry = entries[i];
		if (reachable_peer(borrower, entry))
			*pooled |= 1ULL << i;
		else if (entry && entry->sending)
			sending |= 1ULL << i;
	}
	catalog_unlock(catalog);
	return sending;
}

static void draft_puts(struct borrower *borrower, const struct fill *fill, uint64_t mask,
		       const uint64_t *hashes, struct put_draft *draft)
{
	uint64_t first = page_name(fill->file, fill->first);
	struct entry *entries[BATCH_PAGES];
	struct catalog *catalog = catalog_lock(borrower, first);
	catalog_add_run(catalog, fill->file, fill->first, fill->count, entries);
	for (; mask && !fill->guard.invalidated; mask &= mask - 1) {
		unsigned i = first_bit(mask);
		struct entry *entry = entries[i];
		if (!entry) {
			borrower_wake(borrower, DUTY_MAINTAIN); /* the catalog may be full */
			continue;
		}
		entry_set_hash(borrower, entry, first + i, hashes[i]);
		if (entry->sending || reachable_peer(borrower, entry))
			continue;
		claim_release(borrower, entry, first + i, true);
		entry->unread = !entry->queued;
		put_add(borrower, draft, entry, first + i, fill->pages + i * PAGE_BYTES);
	}
	catalog_prune(catalog, first, fill->count);
	catalog_unlock(catalog);
}

static void put_pages(struct borrower *borrower, const struct fill *fill, uint64_t mask,
		      struct pool_warming *warming)
{
	const struct put_queue *puts = &borrower->private->puts;
	uint64_t hashes[BATCH_PAGES] = { 0 };
	for (unsigned i = 0; i < fill->count; i++)
		if (mask >> i & 1)
			hashes[i] =
				seal_hash(borrower->private->seal, fill->pages + i * PAGE_BYTES);

	uint64_t deadline = clock_now() + PUT_TIMEOUT;
	pthread_mutex_lock(&borrower->lock);
	uint64_t declines = puts->warm_declines;
	while (puts_to_spare(puts) < fill->count && puts_await(borrower, deadline))
		continue;
	struct put_draft draft;
	put_reserve(borrower, &draft, bits_set(mask), warm_options(borrower, warming->job));
	draft_puts(borrower, fill, mask, hashes, &draft);
	pthread_mutex_unlock(&borrower->lock);
	put_seal(borrower, &draft);
	pthread_mutex_lock(&borrower->lock);
	put_submit(borrower, &draft);
	puts_flush(borrower);
	while (note_pooled(borrower, fill, &warming->loaded) & mask &&
	       puts_await(borrower, deadline))
		continue;
	warming->loaded &= mask;
	if (warming->loaded != mask)
		warming->refusal = puts->warm_declines != declines ? -ENOSPC : -EAGAIN;
	pthread_mutex_unlock(&borrower->lock);
}

int private_warm(struct borrower *borrower, struct fill *fill, struct pool_warming *warming)
{
	struct catalog *catalog = catalog_lock_file(borrower, fill->file);
	fill_open(fill);
	catalog_unlock(catalog);
	if (!warming->is_settled(fill)) {
		warming->refusal = -EBUSY;
		return 0;
	}

	pthread_mutex_lock(&borrower->lock);
	note_pooled(borrower, fill, &warming->found);
	bool taken = any_peer_takes(borrower, warm_options(borrower, warming->job));
	pthread_mutex_unlock(&borrower->lock);
	if (!taken)
		borrower_wake(borrower, DUTY_MAINTAIN); /* which opens idle links */
	uint64_t missing = low_bits(fill->count) & ~warming->found, took;
	if (missing && !taken)
		warming->refusal = -ENOTCONN;
	if (!missing || !taken)
		return 0;

	unsigned first = first_bit(missing);
	int pages = fill_read(fill, first, bits_end(missing) - first, &took);
	fill->state = FILL_LOADED;
	if (pages < 0)
		return pages;
	borrower_tally(borrower, COUNTER_warm_backing, (unsigned)pages);
	put_pages(borrower, fill, missing & low_bits(first + (unsigned)pages), warming);
	return 0;
}

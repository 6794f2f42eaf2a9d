#include "cache/borrower/pool.h"

#include <errno.h>
#include <stdio.h>

#include "base/clock.h"
#include "cache/borrower/volume/volume.h"

#define PUT_PATIENCE (3 * SECOND) /* longer than any exchange may take */
#define LOOK_AGAIN_AFTER (5 * MILLISECOND)
#define WARMING_LASTS SECOND
#define NO_JOB UINT64_MAX
enum { RESERVED_FOR_FILLS = PUT_BUFFERS / 4 };

/* This node's own lender adds nothing to the page cache of a job that shares its RAM, so it gets
 * such a job's pages only where there is no other. The same goes for a slow one. */
static struct put_terms warm_terms(struct borrower *borrower, struct job job)
{
	struct put_terms terms = { .job = NO_JOB,
				   .warm = true,
				   .may_stay = job.apart || !borrower->peer_count };
	borrower->warming_until = borrower->options.now() + WARMING_LASTS;
	terms.however_slow = !any_peer_takes(borrower, terms);
	return terms;
}

struct outlook borrower_outlook(struct borrower *borrower, struct job job)
{
	struct outlook outlook = { 0 };
	pthread_mutex_lock(&borrower->lock);
	struct put_terms terms = warm_terms(borrower, job);
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		const struct peer *peer = &borrower->peers[i];
		const struct holder *holder = &borrower->holders[peer->holder];
		if (peer_answers(peer))
			outlook.unfreed += holder->unfreed + peer->frees.length + peer->exchanges;
		if (peer_takes(borrower, peer, terms)) {
			outlook.lenders++;
			outlook.slow += peer->health.slow;
			outlook.room += peer->room;
			outlook.held += holder->pages + peer->outbox_count;
			outlook.capacity += peer->capacity;
		} else if (peer->link.state == LINK_IDLE) {
			outlook.unasked++;
		} else if (peer->link.state != LINK_UP || !peer->tenancy || peer->health.slow) {
			outlook.down += peer->name[0] && !peer_is_own(borrower, peer);
		}
	}
	outlook.assured = classes_deficit(borrower);
	outlook.capped = classes_have_maximum(borrower);
	pthread_mutex_unlock(&borrower->lock);
	return outlook;
}

bool borrower_peer_name(struct borrower *borrower, unsigned peer, char *out, size_t size)
{
	pthread_mutex_lock(&borrower->lock);
	bool known = peer < borrower->lender_count;
	if (known)
		snprintf(out, size, "%s",
			 peer == borrower->own ? borrower->options.name
					       : borrower->peers[peer].name);
	pthread_mutex_unlock(&borrower->lock);
	return known;
}

unsigned borrower_own_place(struct borrower *borrower)
{
	return borrower->own;
}

bool borrower_pools(struct borrower *borrower, const struct cached_file *file)
{
	pthread_mutex_lock(&borrower->lock);
	bool pools = file && class_is_pooled(borrower, file->class);
	pthread_mutex_unlock(&borrower->lock);
	return pools;
}

unsigned fill_insist(struct fill *fill)
{
	unsigned read = 0;
	uint64_t pages = pages_in(fill->shared.file.size);
	for (unsigned i = 0; i < fill->count && fill->first + i < pages; i++) {
		if (fill->hit[i] || fill_bit(fill->shared.awaited, i))
			continue;
		fill_set(fill->shared.leased, i, true);
		read++;
	}
	fill->shared.warm = true;
	return read;
}

static const struct entry *entry_at(const struct borrower *borrower, const struct cached_file *file,
				    uint64_t index)
{
	return file && index < INDEX_LIMIT
		       ? catalog_find(&borrower->catalog, page_name(file, index))
		       : NULL;
}

static const struct peer *holder_of(const struct borrower *borrower, const struct entry *entry)
{
	const struct peer *peer = entry ? claim_peer(borrower, entry) : NULL;
	return peer && peer->link.state == LINK_UP ? peer : NULL;
}

void borrower_locate(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		     unsigned count, uint16_t *holders)
{
	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; i < count; i++) {
		const struct peer *peer = holder_of(borrower, entry_at(borrower, file, first + i));
		holders[i] = peer ? (uint16_t)peer->index : NO_HOLDER;
	}
	pthread_mutex_unlock(&borrower->lock);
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

unsigned borrower_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
			unsigned count)
{
	struct eviction eviction = { .borrower = borrower };
	uint64_t end = first + count;
	pthread_mutex_lock(&borrower->lock);
	while (file && first < end)
		first = catalog_visit(&borrower->catalog, file, first, end, evict_entry, &eviction);
	pthread_mutex_unlock(&borrower->lock);
	return eviction.pooled;
}

/* Notes what is pooled, and returns what is still on its way. */
static uint64_t survey(const struct borrower *borrower, struct warming *warming)
{
	const struct fill *fill = &warming->fill;
	uint64_t sending = 0;
	for (unsigned i = 0; i < fill->count; i++) {
		const struct entry *entry = entry_at(borrower, fill->guard.file, fill->first + i);
		if (holder_of(borrower, entry))
			warming->pooled |= 1ULL << i;
		else if (entry && entry->sending)
			sending |= 1ULL << i;
	}
	return sending;
}

int borrower_warm_begin(struct borrower *borrower, struct cached_file *file,
			struct warming *warming)
{
	struct fill *fill = &warming->fill;
	assert(fill->count <= BATCH_PAGES);
	fill->guard.file = NULL;
	warming->pooled = 0;
	if (!file || fill->first + fill->count > INDEX_LIMIT)
		return -EPERM;

	pthread_mutex_lock(&borrower->lock);
	range_guard_open(&fill->guard, file, fill->first, fill->first + fill->count, false);
	survey(borrower, warming);
	bool taken = any_peer_takes(borrower, warm_terms(borrower, warming->job));
	pthread_mutex_unlock(&borrower->lock);
	if (!taken)
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]); /* which opens idle links */
	return taken ? 0 : -ENOTCONN;
}

void warm_put_ended(struct borrower *borrower, bool declined)
{
	borrower->warm_declines += declined;
	pthread_cond_broadcast(&borrower->warm_put_ended);
}

/* Puts that are not warm ones end unannounced, hence the short naps. */
static bool await_puts(struct borrower *borrower, uint64_t deadline)
{
	uint64_t now = clock_now();
	struct timespec until = clock_timespec(min_u64(now + LOOK_AGAIN_AFTER, deadline));
	pthread_cond_clockwait(&borrower->warm_put_ended, &borrower->lock, CLOCK_MONOTONIC, &until);
	return now < deadline;
}

static void submit(struct borrower *borrower, const struct warming *warming, unsigned page,
		   uint64_t hash, struct put_terms terms)
{
	const struct fill *fill = &warming->fill;
	uint64_t name = page_name(fill->guard.file, fill->first + page);
	struct entry *entry = catalog_add(&borrower->catalog, fill->guard.file, fill->first + page);
	if (!entry) {
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]); /* the catalog may be full */
		return;
	}
	record_hash(borrower, entry, name, hash);
	if (entry->sending || holder_of(borrower, entry))
		return;
	claim_release(borrower, entry, name, true);
	entry->unread = !entry->queued;
	if (!put_submit(borrower, entry, name, fill->pages + page * PAGE_BYTES, terms))
		catalog_prune(&borrower->catalog, name);
}

int borrower_warm_put(struct borrower *borrower, struct warming *warming, uint64_t mask)
{
	const struct fill *fill = &warming->fill;
	uint64_t hashes[BATCH_PAGES] = { 0 };
	for (unsigned i = 0; i < fill->count; i++)
		if (mask >> i & 1)
			hashes[i] = seal_hash(borrower->seal, fill->pages + i * PAGE_BYTES);

	thread_will_sleep();
	uint64_t deadline = clock_now() + PUT_PATIENCE;
	pthread_mutex_lock(&borrower->lock);
	uint64_t declines = borrower->warm_declines;
	while (borrower->spare_count < RESERVED_FOR_FILLS + fill->count &&
	       await_puts(borrower, deadline))
		continue;
	struct put_terms terms = warm_terms(borrower, warming->job);
	for (unsigned i = 0; i < fill->count && !fill->guard.invalidated; i++)
		if (mask >> i & 1)
			submit(borrower, warming, i, hashes[i], terms);

	/* Someone is waiting, so a short batch does not linger. */
	borrower->route_at = 0;
	event_signal(&borrower->wakeups[DUTY_SEND]);
	while (survey(borrower, warming) & mask && await_puts(borrower, deadline))
		continue;
	bool declined = borrower->warm_declines != declines;
	pthread_mutex_unlock(&borrower->lock);
	if (!(mask & ~warming->pooled))
		return 0;
	return declined ? -ENOSPC : -EAGAIN;
}

int borrower_time_parts(struct borrower *borrower, unsigned peer, void *page, struct hit_parts *out)
{
	struct record record;
	struct rpc_call call = { .peer = peer,
				 .lane = RPC_LANE_READS,
				 .type = MESSAGE_PROBE,
				 .reply = { .bulk = &record, .bulk_bytes = sizeof(record) } };
	uint64_t began = clock_now();
	int err = peer_call(borrower, &call, SECOND);
	out->trip_ns = clock_now() - began;
	if (err)
		return err;

	uint64_t hash = seal_hash(borrower->seal, page);
	bool sound = seal_page(borrower->seal, 1, page, &record);
	began = clock_now();
	sound = sound && seal_open(borrower->seal, 1, hash, &record, page);
	out->open_ns = clock_now() - began;
	return sound ? 0 : -ENOMEM;
}

/* Waits for pages that other nodes are reading from the store. A home answers at once, so that no
 * waiter ties up one of its threads; the waiter asks again, less often as time passes. It outlasts
 * one lease of the usual length, and then reads for itself. */
#include "cache/borrower/volume/volume.h"

#include <string.h>

#define ASK_SOONEST (100 * MICROSECOND)
#define ASK_LATEST (20 * MILLISECOND)

static unsigned count_awaited(const struct fill *fill)
{
	unsigned pages = 0;
	for (unsigned i = 0; i < COUNT_OF(fill->shared.awaited); i++)
		pages += bits_set(fill->shared.awaited[i]);
	return pages;
}

bool volume_awaits(const struct fill *fill)
{
	return count_awaited(fill);
}

/* True if some pages are still awaited, and none has turned out to be this node's to read. */
static bool ask_again(struct borrower *borrower, struct fill *fill)
{
	unsigned awaited = count_awaited(fill), hits = fill_hits(fill, fill->first, fill->count);
	volume_fetch_awaited(borrower, fill);
	hits = fill_hits(fill, fill->first, fill->count) - hits;
	borrower_tally(borrower, COUNTER_volume_awaited, hits);
	return hits < awaited && count_awaited(fill) == awaited - hits;
}

void volume_await(struct borrower *borrower, struct fill *fill)
{
	struct shared_fill *shared = &fill->shared;
	for (unsigned i = 0; i < COUNT_OF(shared->read); i++)
		shared->read[i] = ~shared->awaited[i];
	shared->waiting_since = shared->waiting_since ?: borrower_now(borrower);
	while (ask_again(borrower, fill)) {
		pthread_mutex_lock(&borrower->lock);
		uint64_t waited = borrower_now(borrower) - shared->waiting_since;
		uint64_t pause = max_u64(volume_store_time(borrower, fill->count), waited) / 4;
		bool gives_up = waited >= 2 * volume_lease_term(borrower, fill->count) ||
				fill->guard.invalidated;
		pthread_mutex_unlock(&borrower->lock);
		if (gives_up) {
			borrower_tally(borrower, COUNTER_volume_given_up, count_awaited(fill));
			memset(shared->awaited, 0, sizeof(fill_bits));
			return;
		}
		borrower->options.sleep(clamp_u64(pause, ASK_SOONEST, ASK_LATEST));
	}
}

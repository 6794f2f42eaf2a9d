/* Whoever read the pages seals them and waits for the home, so there is no buffer to run out of,
 * and a cold scan goes no faster than its homes can take it. */
#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

enum { PATIENCE_FACTOR = 4, STREAM_FILL_PAGES = 16 };

void volume_put(struct borrower *borrower, unsigned place, struct shared_put *put, unsigned count,
		struct record *records)
{
	struct counters *counters = borrower->options.counters;
	unsigned pages = 0;
	for (unsigned i = 0; i < count; i++)
		pages += put->entries[i].salt != 0;
	put->volume = borrower->volume->id;
	put->reader = borrower->volume->reader;
	uint64_t kept = 0;
	struct rpc_call call = {
		.peer = place,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_SHARED_PUT,
		.request = { put, records,
			     offsetof(struct shared_put, entries) + count * sizeof(put->entries[0]),
			     pages * sizeof(*records) },
		.reply = { .head = &kept, .head_bytes = sizeof(kept) },
	};

	pthread_mutex_lock(&borrower->lock);
	uint64_t session = borrower->peers[place].link.session;
	uint64_t patience = PATIENCE_FACTOR * homes_patience(borrower);
	bool answers = peer_answers(&borrower->peers[place]);
	pthread_mutex_unlock(&borrower->lock);

	int err = answers ? peer_call(borrower, &call, min_u64(patience, SECOND)) : -ENOTCONN;
	if (err) {
		counter_add(counters, COUNTER_puts_dropped, pages);
		pthread_mutex_lock(&borrower->lock);
		if (answers)
			home_failed(borrower, place, session);
		pthread_mutex_unlock(&borrower->lock);
		return;
	}
	counter_add(counters, COUNTER_puts_sent, pages);
	counter_add(counters, COUNTER_puts_declined,
		    pages - min_u64(pages, (unsigned)__builtin_popcountll(kept)));
}

/* Whether the bytes that were read are still known to be those of the fill's name. */
static bool is_vouched_for(const struct fill *fill, uint64_t end)
{
	const struct shared_file *now = fill->guard.file->shared, *then = &fill->shared.file;
	return !fill->guard.invalidated && now && now->sharing == SHARING_SETTLED &&
	       !memcmp(now->digest, then->digest, sizeof(now->digest)) &&
	       (end == UINT64_MAX || end == then->size);
}

/* The fill's pages from `first` up to `last` are of one extent. */
static void put_extent(struct borrower *borrower, struct fill *fill, unsigned first, unsigned last,
		       uint64_t end, struct record *records)
{
	struct shared_fill *shared = &fill->shared;
	struct volume *volume = borrower->volume;
	while (first < last && !fill_bit(shared->leased, first))
		first++;
	if (first == last)
		return;

	struct shared_put put = { .terms = NO_QUOTA };
	if (fill->count >= STREAM_FILL_PAGES && pages_in(shared->file.size) >= STREAM_PAGES)
		put.ref_flags = REF_STREAM;
	if (shared->warm)
		put.ref_flags |= REF_WARM;
	if (fill->hit[first]) /* at an earlier home */
		put.ref_flags |= REF_MOVING;
	pthread_mutex_lock(&borrower->lock);
	bool vouched = is_vouched_for(fill, end);
	const struct ranking *ranking = rendezvous_rank(
		&volume->ring, extent_of_name(shared_name(&shared->file, fill->first + first)));
	bool has_home = ranking->count;
	unsigned place = ranking->places[0];
	if (has_home)
		put.terms =
			class_quota_at(borrower, fill->guard.file->class, &borrower->peers[place]);
	pthread_mutex_unlock(&borrower->lock);
	if (!has_home)
		return;

	unsigned count = 0, sealed = 0;
	for (unsigned page = first; page < last; page++) {
		if (!fill_bit(shared->leased, page))
			continue;
		struct shared_entry *entry = &put.entries[count++];
		entry->name = shared_name(&shared->file, fill->first + page);
		if (vouched)
			entry->salt =
				volume_seal_page(volume->keyring, &shared->file, fill->first + page,
						 fill->pages + page * PAGE_BYTES, &records[sealed]);
		sealed += entry->salt != 0;
	}
	volume_put(borrower, place, &put, count, records);

	/* The extent has changed home meanwhile, but others may still be waiting at the old one. */
	if (*lessor_of(fill, first) == place)
		return;
	for (unsigned i = 0; i < count; i++)
		put.entries[i].salt = 0;
	volume_put(borrower, *lessor_of(fill, first), &put, count, records);
}

void borrower_loaded(struct borrower *borrower, struct fill *fill, uint64_t end, void *scratch)
{
	if (fill->shared.file.sharing != SHARING_SETTLED)
		return;
	for (unsigned first = 0, last; first < fill->count; first = last) {
		last = (unsigned)min_u64(fill->count, first + EXTENT_PAGES -
							      (fill->first + first) % EXTENT_PAGES);
		put_extent(borrower, fill, first, last, end, scratch);
	}
	memset(fill->shared.leased, 0, sizeof(fill_bits));
}

/* Whoever read the pages seals them and waits for the home, so there is no buffer to run out of,
 * and a cold scan goes no faster than its homes can take it. */
#include "cache/borrower/volume/volume.h"

#include <stdlib.h>
#include <string.h>

#include "cache/policy/streams.h"

enum { TIMEOUT_FACTOR = 4, STREAM_FILL_PAGES = 16 };

/* Returns how many it has sealed, end to end in `out`. With no `out`, every lease is handed back.
 */
static unsigned seal_pages(struct volume *volume, const struct fill_page *pages, unsigned count,
			   struct shared_entry *entries, struct page_seal *seals, uint8_t *out)
{
	unsigned sealed = 0;
	for (unsigned i = 0; i < count; i++) {
		const struct fill *fill = pages[i].fill;
		uint64_t index = fill->first + pages[i].page;
		entries[i] =
			(struct shared_entry){ .name = shared_name(&fill->shared.file, index) };
		if (out && pages[i].sent)
			entries[i].salt =
				volume_seal_page(volume->seal, &fill->shared.file, index,
						 fill->pages + pages[i].page * PAGE_BYTES,
						 out + sealed * PAGE_BYTES, &seals[sealed]);
		sealed += entries[i].salt != 0;
	}
	return sealed;
}

void volume_put(struct borrower *borrower, unsigned peer_id, struct shared_put *put,
		const struct fill_page *pages, unsigned count, uint64_t timeout)
{
	unsigned wanted = 0;
	for (unsigned i = 0; i < count; i++)
		wanted += pages[i].sent;
	struct page_seal seals[BATCH_PAGES];
	uint8_t *bytes = wanted ? malloc(wanted * PAGE_BYTES) : NULL;
	unsigned sealed = seal_pages(borrower->volume, pages, count, put->entries, seals, bytes);
	put->volume = borrower->volume->id;
	put->reader = borrower->volume->reader;
	uint64_t kept = 0;
	struct rpc_call call = {
		.peer = peer_id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_SHARED_PUT,
		.request = { .head = put,
			     .head_bytes = offsetof(struct shared_put, entries) +
					   count * sizeof(put->entries[0]) },
		.reply = { .head = &kept, .head_bytes = sizeof(kept) },
	};
	struct iovec parts[2];
	rpc_add_part(&call.request, parts, seals, run_bytes(sealed, 0));
	rpc_add_part(&call.request, parts, bytes, run_bytes(0, sealed));
	bool sent = home_call(borrower, &call, min_u64(TIMEOUT_FACTOR * timeout, SECOND));
	free(bytes);
	borrower_tally(borrower, COUNTER_puts_sent, sent ? sealed : 0);
	borrower_tally(borrower, COUNTER_puts_dropped, sent ? wanted - sealed : wanted);
	borrower_tally(borrower, COUNTER_puts_declined, sent ? less(sealed, bits_set(kept)) : 0);
}

/* Whether the bytes that were read are still known to be those of the fill's name. */
static bool is_vouched_for(const struct borrower *borrower, const struct fill *fill)
{
	const struct shared_file now = volume_version(borrower, fill->guard.file),
				 *then = &fill->shared.file;
	return !fill->guard.invalidated && now.sharing == SHARING_SETTLED &&
	       !memcmp(now.digest, then->digest, sizeof(now.digest)) &&
	       (fill->end == NO_END_SEEN || fill->end == then->size);
}

/* The fill's pages from `first` up to `last` are of one extent. */
static void put_extent(struct borrower *borrower, struct fill *fill, unsigned first, unsigned last)
{
	struct shared_fill *shared = &fill->shared;
	struct volume *volume = borrower->volume;
	while (first < last && !fill_bit(shared->leased, first))
		first++;
	if (first == last)
		return;

	struct shared_put put = { .quota = NO_QUOTA };
	if (fill->count >= STREAM_FILL_PAGES && pages_in(shared->file.size) >= STREAM_PAGES)
		put.ref_flags = REF_STREAM;
	if (shared->warm)
		put.ref_flags |= REF_WARM;
	if (fill->hit[first]) /* at an earlier home */
		put.ref_flags |= REF_MOVING;
	/* News of a greater weight may have put first a peer that is yet to be met. */
	uint64_t extent = extent_of_name(shared_name(&shared->file, fill->first + first));
	homes_find(borrower, extent, 1, borrower_now(borrower) + LINK_WAIT);
	bool vouched = is_vouched_for(borrower, fill);
	pthread_mutex_lock(&borrower->lock);
	const struct rendezvous_ranking *ranking = rendezvous_rank(&volume->rendezvous, extent);
	uint64_t timeout = peers_timeout(borrower);
	bool has_home = ranking->count;
	unsigned peer_id = ranking->peer_ids[0];
	if (has_home)
		put.quota = volume_quota_at(borrower, fill->guard.file->class,
					    &borrower->peers.at[peer_id]);
	pthread_mutex_unlock(&borrower->lock);
	if (!has_home)
		return;

	struct fill_page pages[EXTENT_PAGES] = { { fill, first, vouched } };
	unsigned count = 1;
	for (unsigned page = first + 1; page < last; page++)
		if (fill_bit(shared->leased, page))
			pages[count++] = (struct fill_page){ fill, page, vouched };
	volume_put(borrower, peer_id, &put, pages, count, timeout);

	/* The extent has changed home meanwhile, but others may still be waiting at the old one. */
	if (*lessor_of(fill, first) == peer_id)
		return;
	for (unsigned i = 0; i < count; i++)
		pages[i].sent = false;
	volume_put(borrower, *lessor_of(fill, first), &put, pages, count, timeout);
}

void volume_publish(struct borrower *borrower, struct fill *fill)
{
	if (fill->shared.file.sharing != SHARING_SETTLED)
		return;
	for (unsigned first = 0, last; first < fill->count; first = last) {
		last = (unsigned)min_u64(fill->count, first + EXTENT_PAGES -
							      (fill->first + first) % EXTENT_PAGES);
		put_extent(borrower, fill, first, last);
	}
	memset(fill->shared.leased, 0, sizeof(fill_bits));
}

unsigned volume_insist(struct fill *fill)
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

/* Asks homes which pages they have, or has them dropped, and how much room there is. */
#include "cache/borrower/volume/volume.h"

#include <errno.h>

#define SURVEY_TIMEOUT SECOND

/* Some extents of a file, with each of their homes asked once. */
struct survey_batch {
	unsigned count;
	struct surveyed_extent {
		uint64_t index; /* of the extent's first page */
		struct survey_entry entry;
		struct rendezvous_ranking ranking;
		uint8_t asked, failed; /* by rank */
		uint64_t held[RENDEZVOUS_RANKS];
	} extents[SURVEY_EXTENTS];
};

static unsigned rank_of(const struct rendezvous_ranking *ranking, unsigned peer_id)
{
	unsigned rank = 0;
	while (rank < ranking->count && ranking->peer_ids[rank] != peer_id)
		rank++;
	return rank;
}

static void ask(struct borrower *borrower, struct survey_batch *batch, unsigned peer_id, bool drop)
{
	struct survey_request request = { .drop = drop };
	struct surveyed_extent *asked[SURVEY_EXTENTS];
	uint64_t held[SURVEY_EXTENTS];
	unsigned count = 0;
	for (struct surveyed_extent *at = batch->extents; at < batch->extents + batch->count;
	     at++) {
		if (rank_of(&at->ranking, peer_id) < at->ranking.count) {
			request.entries[count] = at->entry;
			asked[count++] = at;
		}
	}
	struct rpc_call call = {
		.peer = peer_id,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_SURVEY,
		.request = { .head = &request,
			     .head_bytes = offsetof(struct survey_request, entries) +
					   count * sizeof(request.entries[0]) },
		.reply = { .head = held, .head_bytes = count * sizeof(*held) },
	};
	bool answered = home_call(borrower, &call, SURVEY_TIMEOUT) &&
			call.reply.head_bytes == count * sizeof(*held);
	for (unsigned i = 0; i < count; i++) {
		unsigned rank = rank_of(&asked[i]->ranking, peer_id);
		asked[i]->asked |= 1U << rank;
		asked[i]->failed |= !answered << rank;
		asked[i]->held[rank] = answered ? held[i] & asked[i]->entry.pages : 0;
	}
}

/* Only a page at its home is one that a read would find. */
static void tally(const struct surveyed_extent *extent, uint64_t first, struct pool_count *counts,
		  uint16_t *peer_ids)
{
	if (!extent->ranking.count || extent->failed & 1)
		counts->unanswered += bits_set(extent->entry.pages);
	counts->pages += bits_set(extent->held[0]);
	for (unsigned rank = 1; rank < extent->ranking.count; rank++)
		counts->duplicates += bits_set(extent->held[rank]);
	for (unsigned page = 0; peer_ids && page < EXTENT_PAGES; page++)
		if (extent->held[0] >> page & 1)
			peer_ids[extent->index + page - first] = extent->ranking.peer_ids[0];
}

/* Returns the first page that it has left for the next batch. */
static uint64_t lay_out(struct borrower *borrower, const struct shared_file *file,
			struct survey_batch *batch, uint64_t page, uint64_t end, unsigned ranks)
{
	for (batch->count = 0; page < end && batch->count < SURVEY_EXTENTS;) {
		struct surveyed_extent *at = &batch->extents[batch->count++];
		*at = (struct surveyed_extent){ .index = page - page % EXTENT_PAGES,
						.entry.extent =
							extent_of_name(shared_name(file, page)) };
		for (; page < min_u64(end, at->index + EXTENT_PAGES); page++)
			at->entry.pages |= bit_of_name(page);
		at->ranking = homes_find(borrower, at->entry.extent, ranks,
					 borrower_now(borrower) + SURVEY_TIMEOUT);
	}
	return page;
}

/* A survey's reply does not say that a home has been drained, but its exchanges give a hint. */
static void ask_emptied_homes(struct borrower *borrower)
{
	const struct volume *volume = borrower->volume;
	pthread_mutex_lock(&borrower->lock);
	for (unsigned peer_id = 0; peer_id < volume->rendezvous.count; peer_id++) {
		const struct peer *peer = &borrower->peers.at[peer_id];
		if (!volume->rendezvous.members[peer_id].weight ||
		    volume->homes[peer_id].is_short || !peer->tenancy_id || peer->capacity)
			continue;
		pthread_mutex_unlock(&borrower->lock);
		home_ask_status(borrower, peer_id, &(struct status_reply){ 0 });
		pthread_mutex_lock(&borrower->lock);
	}
	pthread_mutex_unlock(&borrower->lock);
}

int volume_survey(struct borrower *borrower, struct cached_file *file, uint64_t first,
		  uint64_t count, enum survey_action action, struct pool_count *counts,
		  uint16_t *peer_ids)
{
	const struct shared_file version = volume_version(borrower, file);
	if (version.sharing == SHARING_OFF)
		return -ENODATA;
	uint64_t end = first + min_u64(count, less(pages_in(version.size), first));
	unsigned ranks = action == SURVEY_COUNT ? 1 : RENDEZVOUS_RANKS;

	ask_emptied_homes(borrower);
	struct survey_batch batch;
	for (uint64_t page = first; page < end;) {
		page = lay_out(borrower, &version, &batch, page, end, ranks);
		for (struct surveyed_extent *at = batch.extents; at < batch.extents + batch.count;
		     at++) {
			for (unsigned rank = 0; rank < at->ranking.count; rank++)
				if (!(at->asked >> rank & 1))
					ask(borrower, &batch, at->ranking.peer_ids[rank],
					    action == SURVEY_DROP);
			tally(at, first, counts, peer_ids);
		}
	}
	return 0;
}

struct volume_room volume_room(struct borrower *borrower)
{
	struct volume_room room = { 0 };
	pthread_mutex_lock(&borrower->lock);
	const struct volume *volume = borrower->volume;
	pthread_mutex_unlock(&borrower->lock);
	if (!volume)
		return room;
	homes_sample(borrower, borrower_now(borrower) + SURVEY_TIMEOUT);

	pthread_mutex_lock(&borrower->lock);
	uint64_t asked = 0, homes = volume->rendezvous.homes;
	for (unsigned peer_id = 0; peer_id < volume->rendezvous.count; peer_id++) {
		struct status_reply reply;
		if (!volume->rendezvous.members[peer_id].weight ||
		    borrower->peers.at[peer_id].link.state != LINK_UP)
			continue;
		asked++;
		pthread_mutex_unlock(&borrower->lock);
		if (home_ask_status(borrower, peer_id, &reply)) {
			room.capacity_pages += min_u64(reply.capacity, NO_SLOT);
			room.free_pages += min_u64(reply.room, NO_SLOT);
		}
		pthread_mutex_lock(&borrower->lock);
	}
	pthread_mutex_unlock(&borrower->lock);
	homes = max_u64(homes, asked);
	return (struct volume_room){ room.capacity_pages * homes / (asked ?: 1),
				     room.free_pages * homes / (asked ?: 1) };
}

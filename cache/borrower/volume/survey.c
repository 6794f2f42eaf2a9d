#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

#define SURVEY_PATIENCE SECOND

/* Some extents of a file, with each of their homes asked once. */
struct stretch {
	unsigned count;
	struct surveyed {
		uint64_t index; /* of the extent's first page */
		struct survey_entry entry;
		struct ranking ranking;
		uint8_t asked, failed; /* by rank */
		uint64_t held[RENDEZVOUS_RANKS];
	} extents[SURVEY_EXTENTS];
};

static unsigned rank_of(const struct ranking *ranking, unsigned place)
{
	unsigned rank = 0;
	while (rank < ranking->count && ranking->places[rank] != place)
		rank++;
	return rank;
}

static void ask(struct borrower *borrower, struct stretch *stretch, unsigned place, bool drop)
{
	struct survey_request request = { .drop = drop };
	struct surveyed *asked[SURVEY_EXTENTS];
	uint64_t held[SURVEY_EXTENTS];
	unsigned count = 0;
	for (struct surveyed *at = stretch->extents; at < stretch->extents + stretch->count; at++) {
		if (rank_of(&at->ranking, place) < at->ranking.count) {
			request.entries[count] = at->entry;
			asked[count++] = at;
		}
	}
	struct rpc_call call = {
		.peer = place,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_SURVEY,
		.request = { .head = &request,
			     .head_bytes = offsetof(struct survey_request, entries) +
					   count * sizeof(request.entries[0]) },
		.reply = { .head = held, .head_bytes = count * sizeof(*held) },
	};
	bool answered = home_call(borrower, &call, SURVEY_PATIENCE) &&
			call.reply.head_bytes == count * sizeof(*held);
	for (unsigned i = 0; i < count; i++) {
		unsigned rank = rank_of(&asked[i]->ranking, place);
		asked[i]->asked |= 1U << rank;
		asked[i]->failed |= !answered << rank;
		asked[i]->held[rank] = answered ? held[i] & asked[i]->entry.pages : 0;
	}
}

/* Only a page at its home is one that a read would find. */
static void tally(const struct borrower *borrower, const struct surveyed *extent, uint64_t first,
		  struct survey *survey)
{
	if (!extent->ranking.count || extent->failed & 1)
		survey->unanswered += (unsigned)__builtin_popcountll(extent->entry.pages);
	if (!extent->ranking.count)
		return;
	unsigned pages = (unsigned)__builtin_popcountll(extent->held[0]);
	const struct peer *home = &borrower->peers[extent->ranking.places[0]];
	survey->pages += pages;
	if (survey->by_peer)
		survey->by_peer[peer_is_own(borrower, home) ? RPC_PEERS_MAX : home->index] += pages;
	for (unsigned rank = 1; rank < extent->ranking.count; rank++)
		survey->duplicates += (unsigned)__builtin_popcountll(extent->held[rank]);
	for (unsigned page = 0; survey->present && page < EXTENT_PAGES; page++)
		if (extent->held[0] >> page & 1)
			survey->present[extent->index + page - first] = 1;
}

/* Returns the first page that it has left for the next stretch. */
static uint64_t lay_out(struct borrower *borrower, const struct shared_file *file,
			struct stretch *stretch, uint64_t page, uint64_t end, unsigned ranks)
{
	for (stretch->count = 0; page < end && stretch->count < SURVEY_EXTENTS;) {
		struct surveyed *at = &stretch->extents[stretch->count++];
		*at = (struct surveyed){ .index = page - page % EXTENT_PAGES,
					 .entry.extent = extent_of_name(shared_name(file, page)) };
		for (; page < min_u64(end, at->index + EXTENT_PAGES); page++)
			at->entry.pages |= bit_of_name(page);
		const struct ranking *ranking =
			homes_rank(borrower, at->entry.extent, ranks,
				   borrower->options.now() + SURVEY_PATIENCE);
		if (ranking)
			at->ranking = *ranking;
		at->ranking.count = (unsigned)min_u64(at->ranking.count, ranks);
	}
	return page;
}

/* A survey's reply does not say that a home has been drained, but its exchanges give a hint. */
static void greet_emptied_homes(struct borrower *borrower)
{
	const struct volume *volume = borrower->volume;
	for (unsigned place = 0; place < volume->ring.count; place++) {
		const struct peer *peer = &borrower->peers[place];
		struct status_reply reply;
		if (volume->ring.members[place].weight && !volume->homes[place].is_short &&
		    peer_answers(peer) && peer->tenancy && !peer->capacity)
			home_greet(borrower, place, &reply);
	}
}

int borrower_survey(struct borrower *borrower, struct cached_file *file, uint64_t first,
		    uint64_t count, enum survey_action action, struct survey *survey)
{
	pthread_mutex_lock(&borrower->lock);
	if (!file || !file->shared) {
		pthread_mutex_unlock(&borrower->lock);
		return -ENODATA;
	}
	const struct shared_file version = *file->shared;
	uint64_t pages = pages_in(version.size);
	uint64_t end = first < pages ? first + min_u64(count, pages - first) : first;
	unsigned ranks = action == SURVEY_COUNT ? 1 : RENDEZVOUS_RANKS;

	greet_emptied_homes(borrower);
	struct stretch stretch;
	for (uint64_t page = first; page < end;) {
		page = lay_out(borrower, &version, &stretch, page, end, ranks);
		for (struct surveyed *at = stretch.extents; at < stretch.extents + stretch.count;
		     at++) {
			for (unsigned rank = 0; rank < at->ranking.count; rank++)
				if (!(at->asked >> rank & 1))
					ask(borrower, &stretch, at->ranking.places[rank],
					    action == SURVEY_DROP);
			tally(borrower, at, first, survey);
		}
	}
	pthread_mutex_unlock(&borrower->lock);
	return 0;
}

struct volume_room borrower_volume_room(struct borrower *borrower)
{
	uint64_t capacity = 0, room = 0;
	unsigned asked = 0, homes = 0;
	pthread_mutex_lock(&borrower->lock);
	struct volume *volume = borrower->volume;
	if (volume) {
		homes_sample(borrower, borrower->options.now() + SURVEY_PATIENCE);
		homes = volume->ring.homes;
	}
	for (unsigned place = 0; homes && place < volume->ring.count; place++) {
		struct status_reply reply;
		if (!volume->ring.members[place].weight ||
		    borrower->peers[place].link.state != LINK_UP)
			continue;
		asked++;
		if (peer_answers(&borrower->peers[place]) && home_greet(borrower, place, &reply)) {
			capacity += min_u64(reply.capacity, NO_SLOT);
			room += min_u64(reply.room, NO_SLOT);
		}
	}
	pthread_mutex_unlock(&borrower->lock);
	homes = (unsigned)max_u64(homes, asked);
	return (struct volume_room){ capacity * homes / (asked ?: 1) * PAGE_BYTES,
				     room * homes / (asked ?: 1) * PAGE_BYTES };
}

/* What the borrower says of itself and its peers, for the stats and the curves. */
#include "cache/borrower/core/state.h"

static const char *state_of(const struct peer *peer)
{
	switch (peer->link.state) {
	case LINK_UP:
		/* It is of no use until its lender has said how much room it has. */
		if (peer->health.slow)
			return "slow";
		return peer->tenancy_id ? "up" : "down";
	case LINK_IDLE:
		return "idle";
	case LINK_REFUSED:
		return "refused";
	default:
		return "down";
	}
}

struct peer_report borrower_peer_report(struct borrower *borrower, unsigned peer)
{
	pthread_mutex_lock(&borrower->lock);
	const struct peer *at = &borrower->peers.at[peer];
	struct peer_report report = {
		.state = state_of(at),
		.transport = at->link.transport,
		.latency_ns = at->health.speed.small.mean,
		.pages = claims_at(borrower, at) + peer_volume_pages(at),
		.hits = at->hits,
		.room_bytes = at->link.state == LINK_UP ? at->room * PAGE_BYTES : 0,
	};
	pthread_mutex_unlock(&borrower->lock);
	return report;
}

struct borrower_report borrower_report(struct borrower *borrower)
{
	pthread_mutex_lock(&borrower->lock);
	struct borrower_report report = {
		.tracked_pages = shards_entries(&borrower->shards),
		.catalog_bytes = borrower->shards.budget.bytes,
		.backing_latency_ns = backing_speed_latency(&borrower->peers.store),
		.jobs = borrower->jobs.count,
		.volume_pages = peers_volume_pages(borrower),
	};
	report.pooled_pages = report.volume_pages;
	for (unsigned i = 0; i < borrower->peers.count; i++)
		report.pooled_pages += claims_at(borrower, &borrower->peers.at[i]);
	for (unsigned i = 0; i < borrower->jobs.count; i++) {
		const struct capture *capture = &borrower->jobs.at[i]->capture;
		report.jobs_under_pressure += capture->pressed;
		report.copied_pages += borrower->jobs.at[i]->copies.pages;
		report.catalog_bytes += capture->order.length * sizeof(uint64_t);
	}
	pthread_mutex_unlock(&borrower->lock);
	for (unsigned i = 0; i < borrower->shards.count; i++) {
		struct catalog *catalog = shard_lock(&borrower->shards.at[i]);
		report.files += catalog->files_by_key.count;
		catalog_unlock(catalog);
	}
	return report;
}

struct curves *borrower_curves(struct borrower *borrower)
{
	return borrower->curves;
}

struct pool_size borrower_pool_size(struct borrower *borrower)
{
	struct pool_size size = { 0 };
	uint64_t up = 0, idle = 0;
	pthread_mutex_lock(&borrower->lock);
	bool shared = borrower->volume_id, uses_own = shared || any_job_is_apart(borrower);
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		const struct peer *peer = &borrower->peers.at[i];
		idle += peer->link.state == LINK_IDLE;
		up += peer->link.state == LINK_UP;
		if (peer->link.state != LINK_UP || (peer_is_own(borrower, peer) && !uses_own))
			continue;
		/* No node knows how many pages a volume has: it may have all that is taken. */
		size.held += shared ? max_u64(peer->capacity, peer->room) - peer->room
				    : claims_at(borrower, peer);
		size.room += peer->room;
	}
	pthread_mutex_unlock(&borrower->lock);
	if (shared && up) { /* links that are idle are taken to be alike */
		size.held += size.held * idle / up;
		size.room += size.room * idle / up;
	}
	return size;
}

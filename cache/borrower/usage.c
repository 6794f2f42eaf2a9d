/* What the curves are told of a read or a write: what would become of its pages if the pool had
 * room, whatever the lenders can take today. */
#include "cache/borrower/volume/volume.h"

#include "base/clock.h"

/* A job that has read nothing for this long no longer pushes pages out of local RAM. */
#define JOB_ACTIVE_FOR (10 * SECOND)

static bool lenders_stream_badly(const struct borrower *borrower)
{
	return !any_peer_takes(borrower, (struct put_terms){ .stream = true, .may_stay = true }) &&
	       any_peer_takes(borrower, (struct put_terms){ .may_stay = true });
}

/* A run from the start of a large file is held back, and nearly always turns out a stream. */
static enum offer_kind offer_of(const struct borrower *borrower, const struct access *access,
				const struct stream_verdict *seen)
{
	enum filter filter = borrower->options.filter;
	bool opening = seen->kind == RUN_UNDECIDED && page_index(access->name) < STREAM_PAGES;
	if (filter == FILTER_OFF || (seen->kind != RUN_STREAM && !opening))
		return OFFER_PAGE;
	if (filter == FILTER_ON || !(seen->again || opening) || lenders_stream_badly(borrower))
		return OFFER_NONE;
	return OFFER_STREAM;
}

static uint64_t local_pages(const struct borrower *borrower)
{
	uint64_t now = borrower->options.now(), pages = 0;
	for (unsigned i = 0; i < borrower->job_count; i++) {
		const struct job_state *job = borrower->jobs[i];
		if (job->capture.pressed && now < job->used_at + JOB_ACTIVE_FOR)
			pages += job->capture.depth;
	}
	return pages;
}

struct usage usage_of(const struct borrower *borrower, const struct cached_file *file,
		      const struct access *access, const struct stream_verdict *seen)
{
	struct usage usage = {
		.file = file->by_key.key,
		.first = page_index(access->name),
		.count = access->count,
		.class = file->class,
		.policy = class_policy(borrower, file->class),
		.use = { .offer = offer_of(borrower, access, seen), .write = access->write },
	};
	if (!class_is_pooled(borrower, file->class))
		usage.use.offer = OFFER_NONE;
	else if (class_is_short(borrower, file->class))
		usage.use.offer = OFFER_PAGE;
	else if (file->shared && usage.use.offer == OFFER_NONE)
		usage.use.offer = OFFER_STREAM; /* others will want it */
	if (borrower->options.strategy == STRATEGY_EXCLUSIVE && !file->shared &&
	    file_can_be_exclusive(borrower, file)) {
		usage.use.exclusive = true;
		usage.use.local_pages = local_pages(borrower);
	}
	return usage;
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
	bool shared = volume_id(borrower), uses_own = shared;
	for (unsigned i = 0; i < borrower->job_count; i++)
		uses_own |= borrower->jobs[i]->job.apart;
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		const struct peer *peer = &borrower->peers[i];
		idle += peer->link.state == LINK_IDLE;
		up += peer->link.state == LINK_UP;
		if (peer->link.state != LINK_UP || (peer_is_own(borrower, peer) && !uses_own))
			continue;
		/* No node knows how many pages a volume has: it may have all that is taken. */
		size.held += shared ? max_u64(peer->capacity, peer->room) - peer->room
				    : borrower->holders[peer->holder].pages;
		size.room += peer->room;
	}
	pthread_mutex_unlock(&borrower->lock);
	if (shared && up) { /* links that are idle are taken to be alike */
		size.held += size.held * idle / up;
		size.room += size.room * idle / up;
	}
	return size;
}

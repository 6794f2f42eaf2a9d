#include "cache/borrower/advice.h"

#include "cache/borrower/core/state.h"

#define HICCUP SECOND

/* An open that passes the pool by does so for good. So a link that has yet to be tried counts, and
 * so does a peer that has only just turned slow. */
static bool may_serve(const struct borrower *borrower, const struct peer *peer, struct job job,
		      uint64_t now)
{
	bool own = peer_is_own(borrower, peer);
	if (!peer->followed ||
	    (own && !job.apart && !(borrower->volume_id && borrower->peers.others)))
		return false;
	if (peer->link.state == LINK_IDLE || now < borrower->started_at + LINK_WAIT ||
	    (peer->health.slow && now < peer->health.slow_since + HICCUP))
		return true;
	if (borrower->volume_id)
		return peer_answers(peer);
	return peer_takes(borrower, peer, (struct put_options){ .stream = true, .may_stay = true });
}

static bool has_pool(const struct borrower *borrower, struct job job)
{
	uint64_t now = borrower_now(borrower);
	for_each_peer (peer, borrower)
		if (may_serve(borrower, peer, job, now))
			return true;
	return false;
}

struct open_advice borrower_advise(struct borrower *borrower, const struct cached_file *file,
				   struct job job)
{
	bool aside = aside_at_open(borrower);
	pthread_mutex_lock(&borrower->lock);
	const struct job_state *state = job_find(borrower, job.id);
	struct open_advice advice = {
		.short_of_ram = state && job_is_short_of_ram(state, borrower_now(borrower)),
		.pool_helps = file && class_is_pooled(borrower, file->class) &&
			      has_pool(borrower, job) &&
			      (!aside || class_is_short(borrower, file->class)),
	};
	pthread_mutex_unlock(&borrower->lock);
	return advice;
}

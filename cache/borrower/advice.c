#include "cache/borrower/advice.h"

#include "cache/borrower/core/state.h"

/* A link that has yet to be tried counts: a job that starts with its daemon must not miss the pool.
 */
static bool has_pool(const struct borrower *borrower, struct job job)
{
	const struct put_options stream = { .stream = true, .may_stay = job.apart };
	bool starting = borrower_now(borrower) < borrower->started_at + LINK_WAIT;
	for_each_peer (peer, borrower) {
		bool untried = peer->link.state == LINK_IDLE || starting;
		if (peer->followed && !peer_is_own(borrower, peer) && untried)
			return true;
		if (borrower->volume_id
			    ? peer_answers(peer) && (borrower->peers.others || job.apart)
			    : peer_takes(borrower, peer, stream))
			return true;
	}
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

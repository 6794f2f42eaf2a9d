#include "cache/borrower/advice.h"

#include "cache/borrower/core/state.h"

struct open_advice borrower_advise(struct borrower *borrower, const struct cached_file *file,
				   struct job job)
{
	const struct put_options stream = { .stream = true,
					    .may_stay = job.apart || borrower->options.volume };
	pthread_mutex_lock(&borrower->lock);
	const struct job_state *state = job_find(borrower, job.id);
	struct open_advice advice = {
		.short_of_ram = state && job_is_short_of_ram(state, borrower_now(borrower)),
		.pool_helps = file && class_is_pooled(borrower, file->class) &&
			      any_peer_takes(borrower, stream),
	};
	pthread_mutex_unlock(&borrower->lock);
	return advice;
}

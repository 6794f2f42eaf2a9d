#include "cache/borrower/threads.h"

#include <errno.h>
#include <stdlib.h>

#include "base/worker.h"

enum { MAINTAINER, REPORTER, FIRST_SENDER, THREADS = FIRST_SENDER + BORROWER_SENDERS_MOST };

struct borrower_threads {
	struct worker workers[THREADS];
	struct borrower_thread {
		struct borrower *borrower;
		unsigned index;
	} each[THREADS];
};

static uint64_t step(void *self)
{
	const struct borrower_thread *thread = self;
	if (thread->index >= FIRST_SENDER)
		return borrower_send(thread->borrower, thread->index - FIRST_SENDER);
	return (thread->index == MAINTAINER ? borrower_maintain
					    : borrower_report_copies)(thread->borrower);
}

int borrower_threads_start(struct borrower *borrower, bool has_volume,
			   struct borrower_threads **out, struct error *why)
{
	static const char *const names[] = {
		[DUTY_SEND] = "send", [DUTY_MAINTAIN] = "maintain", [DUTY_COPIES] = "copies"
	};
	struct borrower_threads *threads = calloc(1, sizeof(*threads));
	if (!threads)
		return error_set(why, -ENOMEM, "out of memory while starting the borrower");
	int err = 0;
	for (unsigned i = 0; !err && i < FIRST_SENDER + borrower_senders(borrower); i++) {
		if (i == REPORTER && !has_volume)
			continue;
		enum borrower_duty duty = i >= FIRST_SENDER ? DUTY_SEND
					  : i == MAINTAINER ? DUTY_MAINTAIN
							    : DUTY_COPIES;
		threads->each[i] = (struct borrower_thread){ borrower, i };
		err = worker_start(
			&threads->workers[i],
			(struct worker_loop){ names[duty], step, &threads->each[i],
					      .wakeup = borrower_wakeup(borrower, duty) },
			why);
	}
	if (err)
		borrower_threads_stop(threads);
	else
		*out = threads;
	return err;
}

void borrower_threads_stop(struct borrower_threads *threads)
{
	if (threads)
		workers_stop(threads->workers, THREADS);
	free(threads);
}

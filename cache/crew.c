#include "cache/crew.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { TENDER = BORROWER_SENDERS, HANDS };

struct crew {
	struct borrower *borrower;
	atomic_bool stopping;
	unsigned started;
	struct hand {
		struct crew *crew;
		unsigned index;
		pthread_t thread;
	} hands[HANDS];
};

static struct bell *bell_of(const struct hand *hand)
{
	return borrower_bell(hand->crew->borrower, hand->index == TENDER ? DUTY_TEND : DUTY_SEND);
}

static void *work(void *argument)
{
	struct hand *hand = argument;
	struct borrower *borrower = hand->crew->borrower;
	while (!hand->crew->stopping)
		bell_wait(bell_of(hand), hand->index == TENDER
						 ? borrower_tend(borrower)
						 : borrower_send(borrower, hand->index));
	bell_ring(bell_of(hand)); /* one ring wakes one thread, so each passes it on */
	return NULL;
}

int crew_start(struct borrower *borrower, struct crew **out, struct error *why)
{
	struct crew *crew = calloc(1, sizeof(*crew));
	if (!crew)
		return error_set(why, -ENOMEM, "out of memory while starting the borrower");
	crew->borrower = borrower;
	for (; crew->started < HANDS; crew->started++) {
		struct hand *hand = &crew->hands[crew->started];
		*hand = (struct hand){ .crew = crew, .index = crew->started };
		int err = thread_start(&hand->thread, hand->index == TENDER ? "tend" : "send", work,
				       hand);
		if (err) {
			crew_stop(crew);
			return error_set(
				why, err,
				"cannot start a thread: %s.\nCheck the limit on processes.",
				strerror(-err));
		}
	}
	*out = crew;
	return 0;
}

void crew_stop(struct crew *crew)
{
	if (!crew)
		return;
	crew->stopping = true;
	for (unsigned i = 0; i < crew->started; i++)
		bell_ring(bell_of(&crew->hands[i]));
	for (unsigned i = 0; i < crew->started; i++)
		pthread_join(crew->hands[i].thread, NULL);
	free(crew);
}

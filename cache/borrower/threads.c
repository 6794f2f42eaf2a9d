#include "cache/borrower/threads.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { TENDER = BORROWER_SENDERS, TELLER, HANDS };

struct borrower_threads {
	struct borrower *borrower;
	atomic_bool stopping;
	unsigned started;
	struct hand {
		struct borrower_threads *crew;
		unsigned index;
		pthread_t thread;
	} hands[HANDS];
};

static enum borrower_duty duty_of(const struct hand *hand)
{
	return hand->index < TENDER    ? DUTY_SEND
	       : hand->index == TENDER ? DUTY_MAINTAIN
				       : DUTY_COPIES;
}

static struct event *bell_of(const struct hand *hand)
{
	return borrower_wakeup(hand->crew->borrower, duty_of(hand));
}

static uint64_t step(const struct hand *hand)
{
	struct borrower *borrower = hand->crew->borrower;
	if (duty_of(hand) == DUTY_SEND)
		return borrower_send(borrower, hand->index);
	return duty_of(hand) == DUTY_MAINTAIN ? borrower_maintain(borrower)
					      : borrower_tell_of_copies(borrower);
}

static void *work(void *argument)
{
	struct hand *hand = argument;
	while (!hand->crew->stopping)
		event_wait(bell_of(hand), step(hand));
	event_signal(bell_of(hand)); /* one ring wakes one thread, so each passes it on */
	return NULL;
}

int borrower_threads_start(struct borrower *borrower, bool has_volume,
			   struct borrower_threads **out, struct error *why)
{
	static const char *const names[] = {
		[DUTY_SEND] = "send", [DUTY_MAINTAIN] = "tend", [DUTY_COPIES] = "copies"
	};
	struct borrower_threads *crew = calloc(1, sizeof(*crew));
	if (!crew)
		return error_set(why, -ENOMEM, "out of memory while starting the borrower");
	crew->borrower = borrower;
	for (; crew->started < (has_volume ? HANDS : TELLER); crew->started++) {
		struct hand *hand = &crew->hands[crew->started];
		*hand = (struct hand){ .crew = crew, .index = crew->started };
		int err = thread_start(&hand->thread, names[duty_of(hand)], work, hand);
		if (err) {
			borrower_threads_stop(crew);
			return error_set(
				why, err,
				"cannot start a thread: %s.\nCheck the limit on processes.",
				strerror(-err));
		}
	}
	*out = crew;
	return 0;
}

void borrower_threads_stop(struct borrower_threads *crew)
{
	if (!crew)
		return;
	crew->stopping = true;
	for (unsigned i = 0; i < crew->started; i++)
		event_signal(bell_of(&crew->hands[i]));
	for (unsigned i = 0; i < crew->started; i++)
		pthread_join(crew->hands[i].thread, NULL);
	free(crew);
}

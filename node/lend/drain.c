#include "node/lend/drain.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "cache/lender/volume/drain_shared.h"
#include "common/cluster/peer_table.h"

#define OFFER_AGAIN_AFTER (2 * SECOND)
#define STEP_EVERY (10 * MILLISECOND)
/* By then every borrower has been asked three times, and links that were idle have opened. */
#define STUCK_AFTER (8 * SECOND)

/* One offer of every shared page to the peers of the moment. */
struct round {
	struct drain_shared *handover; /* NULL between rounds */
	uint64_t next_at;
};

static struct drain_shared *begin_round(struct drain *drain)
{
	unsigned places = net_places(drain->net);
	struct net_peer_info *peers = calloc(places, sizeof(*peers));
	const char **names = calloc(places, sizeof(*names));
	struct drain_shared *handover = NULL;
	if (peers && names) {
		for (unsigned i = 0; i < places; i++)
			if (i != OWN_PLACE && net_peer_at(drain->net, i, &peers[i]))
				names[i] = peers[i].name;
		handover = drain_shared_create(drain->lender, net_rpc(drain->net), names, places);
	}
	free(peers);
	free(names);
	return handover;
}

/* True if there is more to do at once. */
static bool hand_over(struct drain *drain, struct round *round)
{
	if (!round->handover && clock_now() < round->next_at)
		return false;
	round->handover = round->handover ?: begin_round(drain);
	if (round->handover && drain_shared_step(round->handover))
		return true;
	drain_shared_destroy(round->handover);
	*round = (struct round){ NULL, clock_now() + OFFER_AGAIN_AFTER };
	return false;
}

static void *run(void *argument)
{
	struct drain *drain = argument;
	uint64_t left = drain->first_pages;
	struct round round = { 0 };
	while (left && !drain->stopping) {
		bool busy = lender_drain(drain->lender);
		busy |= hand_over(drain, &round);
		uint64_t now = clock_now(), before = left;
		left = lender_report(drain->lender).pages;
		if (left < before)
			drain->moved_at = now;
		if (left && !busy)
			event_wait(
				&drain->wakeup,
				now + (now < drain->moved_at + STUCK_AFTER ? STEP_EVERY : SECOND));
	}
	drain_shared_destroy(round.handover);
	if (!left)
		log_info("drained: this node holds no pages, and takes none until it is resumed");
	return NULL;
}

int drain_begin(struct drain *drain, struct error *why)
{
	drain->wanted = true;
	drain->moved_at = clock_now(); /* there may be room by now */
	event_signal(&drain->wakeup);
	if (drain->running)
		return 0;
	lender_set_draining(drain->lender, true);
	drain->first_pages = lender_report(drain->lender).pages;
	drain->stopping = false;
	log_info("draining %llu pages", (unsigned long long)drain->first_pages);
	int err = thread_start(&drain->thread, "drain", run, drain);
	drain->running = !err;
	return err ? error_set(why, err, "cannot start a thread: %s", strerror(-err)) : 0;
}

void drain_stop(struct drain *drain)
{
	if (!drain->running)
		return;
	drain->stopping = true;
	event_signal(&drain->wakeup);
	pthread_join(drain->thread, NULL);
	drain->running = false;
}

void drain_end(struct drain *drain)
{
	drain_stop(drain);
	if (drain->wanted) {
		lender_set_draining(drain->lender, false);
		log_info("resumed: this node takes pages again");
	}
	drain->wanted = false;
}

struct drain_report drain_report(const struct drain *drain)
{
	return (struct drain_report){ drain->first_pages,
				      clock_now() >= drain->moved_at + STUCK_AFTER };
}

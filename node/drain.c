#include "node/drain.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "cache/handover.h"
#include "node/control.h"
#include "node/daemon.h"

#define OFFER_AGAIN_AFTER (2 * SECOND)
#define STEP_EVERY (10 * MILLISECOND)
/* By then every borrower has been asked three times, and links that were idle have opened. */
#define STUCK_AFTER (8 * SECOND)

enum { BORROWERS_NAMED = 16 };

/* One offer of every shared page to the peers of the moment. */
struct round {
	struct handover *handover; /* NULL between rounds */
	uint64_t next_at;
};

static struct handover *begin_round(struct daemon *daemon)
{
	unsigned places = net_places(daemon->net);
	struct net_peer_info *peers = calloc(places, sizeof(*peers));
	const char **names = calloc(places, sizeof(*names));
	struct handover *handover = NULL;
	if (peers && names) {
		for (unsigned i = 0; i < places; i++)
			if (i != OWN_PLACE && net_peer_at(daemon->net, i, &peers[i]))
				names[i] = peers[i].name;
		handover = handover_create(daemon->lender, net_rpc(daemon->net), names, places);
	}
	free(peers);
	free(names);
	return handover;
}

/* True if there is more to do at once. */
static bool hand_over(struct daemon *daemon, struct round *round)
{
	if (!round->handover && clock_now() < round->next_at)
		return false;
	round->handover = round->handover ?: begin_round(daemon);
	if (round->handover && handover_step(round->handover))
		return true;
	handover_destroy(round->handover);
	*round = (struct round){ NULL, clock_now() + OFFER_AGAIN_AFTER };
	return false;
}

static void *run(void *argument)
{
	struct daemon *daemon = argument;
	struct drain *drain = &daemon->drain;
	uint64_t left = drain->first_pages;
	struct round round = { 0 };
	while (left && !drain->stopping) {
		bool busy = lender_drain(daemon->lender);
		busy |= hand_over(daemon, &round);
		uint64_t now = clock_now(), before = left;
		left = lender_report(daemon->lender).pages;
		if (left < before)
			drain->moved_at = now;
		if (left && !busy)
			bell_wait(
				&drain->bell,
				now + (now < drain->moved_at + STUCK_AFTER ? STEP_EVERY : SECOND));
	}
	handover_destroy(round.handover);
	if (!left)
		log_info("drained: this node holds no pages, and takes none until it is resumed");
	return NULL;
}

int drain_follow(struct daemon *daemon, struct error *why)
{
	struct drain *drain = &daemon->drain;
	if (!drain->wanted || !daemon->lender || drain->running)
		return 0;
	lender_set_draining(daemon->lender, true);
	drain->first_pages = lender_report(daemon->lender).pages;
	drain->moved_at = clock_now();
	drain->stopping = false;
	log_info("draining %llu pages", (unsigned long long)drain->first_pages);
	int err = thread_start(&drain->thread, "drain", run, daemon);
	drain->running = !err;
	return err ? error_set(why, err, "cannot start a thread: %s", strerror(-err)) : 0;
}

void drain_stop(struct drain *drain)
{
	if (!drain->running)
		return;
	drain->stopping = true;
	bell_ring(&drain->bell);
	pthread_join(drain->thread, NULL);
	drain->running = false;
}

static json_t *describe_borrowers(struct lender *lender)
{
	static struct lender_borrower_report rows[RPC_PEERS_MAX];
	json_t *borrowers = json_array();
	unsigned count = lender ? lender_borrowers(lender, rows, RPC_PEERS_MAX) : 0;
	for (unsigned i = 0; i < count && json_array_size(borrowers) < BORROWERS_NAMED; i++)
		if (rows[i].pages)
			json_array_append_new(
				borrowers, json_pack("{so sI}", "name", control_text(rows[i].name),
						     "pages", (json_int_t)rows[i].pages));
	return borrowers;
}

static const char *state_of(const struct drain *drain, uint64_t left)
{
	if (!drain->wanted)
		return "lending";
	if (!left)
		return "drained";
	return clock_now() < drain->moved_at + STUCK_AFTER ? "draining" : "stuck";
}

json_t *drain_state_command(void *self, const json_t *request, struct error *why)
{
	(void)request;
	(void)why;
	struct daemon *daemon = self;
	const struct drain *drain = &daemon->drain;
	uint64_t left = daemon->lender ? lender_report(daemon->lender).pages : 0;
	uint64_t moved = drain->wanted ? drain->first_pages - min_u64(drain->first_pages, left) : 0;
	struct rpc rpc = net_rpc(daemon->net);
	bool elsewhere = !daemon->lender && daemon->lending.by_link &&
			 rpc.ops->link(rpc.self, OWN_PLACE).state == LINK_UP;
	return json_pack("{so ss sI sI so sb}", "node", control_text(daemon->settings.name),
			 "state", state_of(drain, left), "moved_pages", (json_int_t)moved,
			 "left_pages", (json_int_t)left, "borrowers",
			 describe_borrowers(daemon->lender), "lender_elsewhere", elsewhere);
}

json_t *drain_command(void *self, const json_t *request, struct error *why)
{
	struct daemon *daemon = self;
	daemon->drain.wanted = true;
	daemon->drain.moved_at = clock_now(); /* there may be room by now */
	bell_ring(&daemon->drain.bell);
	return drain_follow(daemon, why) ? NULL : drain_state_command(daemon, request, why);
}

json_t *resume_command(void *self, const json_t *request, struct error *why)
{
	struct daemon *daemon = self;
	drain_stop(&daemon->drain);
	if (daemon->drain.wanted && daemon->lender) {
		lender_set_draining(daemon->lender, false);
		log_info("resumed: this node takes pages again");
	}
	daemon->drain.wanted = false;
	return drain_state_command(daemon, request, why);
}

#include "node/lend/drain.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "cache/lender/volume/drain_shared.h"
#include "common/cluster/peer_table.h"

#define OFFER_AGAIN_AFTER (2 * SECOND)
#define STEP_EVERY (10 * MILLISECOND)
/* By then every borrower has been asked three times, and links that were idle have opened. */
#define STUCK_AFTER (8 * SECOND)

static struct drain_shared *begin_offer(struct drain *drain)
{
	unsigned id_count = net_peer_ids(drain->net);
	struct net_peer_info *peers = calloc(id_count, sizeof(*peers));
	const char **names = calloc(id_count, sizeof(*names));
	struct drain_shared *offer = NULL;
	if (peers && names) {
		for (unsigned i = 0; i < id_count; i++)
			if (i != OWN_PEER_ID && net_peer_at(drain->net, i, &peers[i]))
				names[i] = peers[i].name;
		offer = drain_shared_create(drain->lender, net_rpc(drain->net), names, id_count);
	}
	free(peers);
	free(names);
	return offer;
}

static void end_offer(struct drain *drain)
{
	drain_shared_destroy(drain->offer);
	drain->offer = NULL;
	drain->offer_at = clock_now() + OFFER_AGAIN_AFTER;
}

/* True if there is more to do at once. */
static bool offer_shared(struct drain *drain)
{
	if (!drain->offer && clock_now() < drain->offer_at)
		return false;
	drain->offer = drain->offer ?: begin_offer(drain);
	if (drain->offer && drain_shared_step(drain->offer))
		return true;
	end_offer(drain);
	return false;
}

static uint64_t step(void *self)
{
	struct drain *drain = self;
	if (!drain->left_pages) {
		end_offer(drain);
		if (!drain->drained)
			log_info(
				"drained: this node holds no pages, and takes none until it is resumed");
		drain->drained = true;
		return NEVER;
	}
	bool busy = lender_drain(drain->lender);
	busy |= offer_shared(drain);
	uint64_t now = clock_now(), before = drain->left_pages;
	drain->left_pages = lender_report(drain->lender).pages;
	if (drain->left_pages < before)
		drain->moved_at = now;
	if (busy || !drain->left_pages)
		return 0;
	return now + (now < drain->moved_at + STUCK_AFTER ? STEP_EVERY : SECOND);
}

int drain_begin(struct drain *drain, struct error *why)
{
	drain->wanted = true;
	drain->moved_at = clock_now(); /* there may be room by now */
	event_signal(&drain->wakeup);
	if (drain->worker.running)
		return 0;
	lender_set_draining(drain->lender, true);
	drain->left_pages = drain->first_pages = lender_report(drain->lender).pages;
	drain->drained = false;
	drain->offer_at = 0;
	log_info("draining %llu pages", (unsigned long long)drain->first_pages);
	const struct worker_loop loop = { "drain", step, drain, .wakeup = &drain->wakeup };
	return worker_start(&drain->worker, loop, why);
}

void drain_stop(struct drain *drain)
{
	worker_stop(&drain->worker);
	end_offer(drain);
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

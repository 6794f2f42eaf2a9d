#include "cache/borrower/core/get.h"

#include <errno.h>
#include <string.h>

enum { WORTH_A_SEEK = 16 }; /* pages */

static struct backing_speed with_slack(struct backing_speed store, const struct locator *locator)
{
	store.backing.small.mean *= locator->slack;
	store.backing.large.mean *= locator->slack;
	store.large_latency *= locator->slack;
	return store;
}

bool get_is_worthwhile(struct borrower *borrower, const struct locator *locator, struct peer *peer,
		       unsigned pages, uint64_t now)
{
	if (peer->link.state != LINK_UP)
		return false;
	struct backing_speed store = with_slack(borrower->peers.store, locator);
	bool admitted = health_admits(&peer->health, &store, pages, now);
	borrower->peers.store.trial_at = store.trial_at;
	return admitted;
}

void get_init(struct get *get, struct get *previous, struct peer *peer, uint16_t type)
{
	*get = (struct get){ .call = { .peer = peer->id, .lane = RPC_LANE_READS, .type = type },
			     .peer = peer,
			     .session = peer->link.session };
	if (previous)
		previous->next = get;
}

static int start(const struct rpc *rpc, struct get *get, uint64_t deadline)
{
	int err = rpc->ops->start(rpc->self, &get->call, deadline);
	if (err != -ENOBUFS || !get->call.read_count)
		return err;
	get->call.read_count = 0; /* this node cannot pin memory for a READ to land in */
	return rpc->ops->start(rpc->self, &get->call, deadline);
}

static int finish(const struct rpc *rpc, const struct locator *locator, struct get *get,
		  uint64_t deadline)
{
	int err = rpc->ops->finish(rpc->self, &get->call, deadline);
	if (err)
		return err;
	uint64_t asked = low_bits(get->count);
	get->found = asked; /* a one-sided READ has no head, and brings whatever lies there */
	bool sound = (get->call.read_count || locator->parse(get)) && !(get->found & ~asked) &&
		     get->call.reply.bulk_bytes == bits_set(get->found) * sizeof(struct record);
	return sound ? 0 : -EBADMSG;
}

/* Every get is sent before any is waited for. A reply that waited its turn was faster than it
 * looks, so each is timed from the one before. */
void gets_run(struct borrower *borrower, const struct locator *locator, struct get *first,
	      struct record *scratch, uint64_t timeout)
{
	const struct rpc *rpc = &borrower->options.rpc;
	uint64_t since = borrower_now(borrower), deadline = since + timeout;
	for (struct get *get = first; get; scratch += get->count, get = get->next) {
		get->call.reply.bulk = scratch;
		get->call.reply.bulk_bytes = get->count * sizeof(*scratch);
		get->status = start(rpc, get, deadline);
	}
	for (struct get *get = first; get; since = get->ended, get = get->next) {
		get->status = get->status ?: finish(rpc, locator, get, deadline);
		get->ended = borrower_now(borrower);
		get->took = get->ended - since;
	}
	for (struct get *get = first; get; get = get->next)
		for (unsigned i = 0, nth = 0; !get->status && i < get->count; i++)
			if (get->found >> i & 1)
				get->hits |= (uint64_t)locator->open(borrower, get, i, nth++) << i;
}

bool get_score(struct borrower *borrower, const struct locator *locator, const struct get *get)
{
	struct peer_set *peers = &borrower->peers;
	struct peer *peer = get->peer;
	uint64_t now = borrower_now(borrower);
	if (!get->status || get->status == -ETIMEDOUT)
		time_saved_get(&peers->time_saved, borrower->options.counters, &peers->store,
			       bits_set(get->hits), get->took, get->ended);
	if (get->status) {
		borrower_tally(borrower, COUNTER_gets_failed, get->count);
		if (get->session == peer->link.session)
			peer_failed(borrower, peer, now);
		return false;
	}

	const struct backing_speed store = with_slack(peers->store, locator);
	health_sample(&peer->health, &store, bits_set(get->found) ?: 1, get->took, now);
	if (peer->health.slow)
		borrower_wake(borrower, DUTY_MAINTAIN);
	peer->hits += bits_set(get->hits);
	/* A one-sided READ may simply find a slot reused. */
	if (!get->call.read_count)
		borrower_tally(borrower, COUNTER_gets_rejected, bits_set(get->found & ~get->hits));
	return true;
}

void bridge_gaps(bool *missing, unsigned count)
{
	for (unsigned i = 0, gap = 0; i < count; i++) {
		if (!missing[i])
			continue;
		if (gap && i - gap < WORTH_A_SEEK)
			memset(missing + gap, true, i - gap);
		gap = i + 1;
	}
}

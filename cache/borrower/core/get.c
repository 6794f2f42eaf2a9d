#include "cache/borrower/core/get.h"

#include <errno.h>
#include <string.h>

#include "cache/borrower/fill.h"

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

void get_init(struct get *get, struct get *previous, struct peer *peer, uint64_t session,
	      uint16_t type)
{
	*get = (struct get){ .call = { .peer = peer->id, .lane = RPC_LANE_READS, .type = type },
			     .peer = peer,
			     .session = session };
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
		     get->call.reply.bulk_bytes == run_bytes(get->count, bits_set(get->found));
	return sound ? 0 : -EBADMSG;
}

/* The pages that were found have landed end to end in the first places. Going from the last, each
 * can be moved to its own, which is free by then. */
static void open_pages(struct borrower *borrower, const struct locator *locator, struct get *get,
		       const struct page_seal *seals)
{
	for (unsigned i = get->count, nth = bits_set(get->found); i--;) {
		if (!(get->found >> i & 1))
			continue;
		if (--nth != i)
			memcpy(locator->place(get, i), locator->place(get, nth), PAGE_BYTES);
		get->hits |= (uint64_t)locator->open(borrower, get, i, nth, &seals[i]) << i;
	}
}

/* Every get is sent before any is waited for, and each is opened while the next is on its way. A
 * reply that waited its turn was faster than it looks, so each is timed from the one before. */
void gets_run(struct borrower *borrower, const struct locator *locator, struct get *first,
	      uint64_t timeout)
{
	const struct rpc *rpc = &borrower->options.rpc;
	struct page_seal seals[FILL_PAGES_MAX];
	struct iovec parts[2 * FILL_PAGES_MAX];
	uint64_t since = borrower_now(borrower), deadline = since + timeout;
	size_t done = 0;
	for (struct get *get = first; get; done += get->count, get = get->next) {
		assert(done + get->count <= FILL_PAGES_MAX);
		struct rpc_message *reply = &get->call.reply;
		rpc_add_part(reply, &parts[2 * done], &seals[done], run_bytes(get->count, 0));
		for (unsigned i = 0; i < get->count; i++)
			rpc_add_part(reply, &parts[2 * done], locator->place(get, i), PAGE_BYTES);
		get->status = start(rpc, get, deadline);
	}
	done = 0;
	for (struct get *get = first; get; done += get->count, get = get->next) {
		get->status = get->status ?: finish(rpc, locator, get, deadline);
		get->ended = borrower_now(borrower);
		get->took = get->ended - since;
		since = get->ended;
		if (!get->status)
			open_pages(borrower, locator, get, &seals[done]);
	}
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
		bool busy = get->status == -ETIMEDOUT &&
			    health_was_only_busy(&peer->health, get->count, get->took, get->ended);
		if (!busy && get->session == peer->link.session)
			peer_failed(borrower, peer, now);
		return false;
	}

	const struct backing_speed store = with_slack(peers->store, locator);
	health_sample(&peer->health, &store, bits_set(get->found) ?: 1, get->took, now);
	if (peer->health.slow)
		borrower_wake(borrower, DUTY_MAINTAIN);
	peer->hits += bits_set(get->hits);
	/* A device that reads the lender's memory by itself may simply find a slot reused. */
	if (!get->call.read_count && !get->call.unheld)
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

/* The locator of shared pages: hashing says which home has each. A fetch goes in rounds, and most
 * need only one. A page goes on to another if its home sends the reader to a replica, if the
 * replica does not have it yet, if its home has just gone, or if it may be at an earlier home. */
#include "cache/borrower/volume/volume.h"

#include <string.h>

#define LEASE_LEAST (250 * MILLISECOND)
#define LEASE_UNMEASURED (500 * MILLISECOND)
#define COPY_LEASE (50 * MILLISECOND)
#define SPREAD_LASTS (2 * SECOND)
#define WANT_LASTS (2 * SECOND)
enum {
	GETS_MAX = 16,
	ROUNDS_MAX = 4 + RENDEZVOUS_RANKS,
	LEASE_IN_READS = 16,
	/* Reading past a home costs every other node a read too, so a home is given more slack than
	 * a lender of private pages. */
	HOME_SLACK = 2,
	/* The store is only as fast as it seems because the others are not reading it too. */
	SLACK_FOR_EACH_OTHER = 4,
	CROWD_SLACK = 16,
	HITS_TO_EXPECT_MORE = 8,
	/* With more runs than this to read from the store, short gaps are bridged. */
	RUNS_TOLERATED = 4,
};

enum stage {
	STAGE_ANY_COPY,
	STAGE_HOME,	    /* and no replica */
	STAGE_EARLIER_HOME, /* it is leased to this node, which puts it wherever it comes from */
	STAGE_DONE,
};

struct sought {
	uint64_t name;
	struct fill *fill;
	uint16_t page; /* within the fill */
	enum stage stage;
	uint8_t rank, last_rank; /* of the earlier homes to ask */
	struct route {
		uint16_t peer_id;
		uint16_t copy_to; /* a replica that has leased the page to this node */
		uint16_t lease_ms, flags;
	} route;
};

struct home_get {
	struct get get;
	struct {
		struct shared_get head;
		uint64_t names[BATCH_PAGES];
	} request;
	struct shared_get_reply reply;
	struct route route;
	struct sought *sought[BATCH_PAGES];
};

struct search {
	struct borrower *borrower;
	unsigned count, get_count;
	struct sought sought[FILL_PAGES_MAX];
	struct home_get gets[GETS_MAX];
};

static bool parse(struct get *get)
{
	const struct shared_get_reply *reply = &container_of(get, struct home_get, get)->reply;
	size_t fixed = offsetof(struct shared_get_reply, salts), bytes = get->call.reply.head_bytes;
	if (bytes < fixed)
		return false;
	get->found = reply->found;
	return bytes == fixed + bits_set(reply->found) * sizeof(uint64_t) &&
	       (!reply->elsewhere || (reply->copies && reply->copies <= RENDEZVOUS_RANKS));
}

static uint8_t *place(const struct get *get, unsigned i)
{
	const struct sought *sought = container_of(get, struct home_get, get)->sought[i];
	return sought->fill->pages + sought->page * PAGE_BYTES;
}

static bool open_page(struct borrower *borrower, struct get *get, unsigned i, unsigned nth,
		      const struct page_seal *seal)
{
	const struct home_get *own = container_of(get, struct home_get, get);
	struct fill *fill = own->sought[i]->fill;
	unsigned page = own->sought[i]->page;
	fill->hit[page] =
		volume_seal_open(borrower->volume->seal, &fill->shared.file, fill->first + page,
				 own->reply.salts[nth], seal, place(get, i));
	fill->shared.not_private |= fill->hit[page];
	return fill->hit[page];
}

static const struct locator locator = { parse, place, open_page, HOME_SLACK };

uint64_t volume_store_time(const struct borrower *borrower, unsigned pages)
{
	const struct speed *store = &borrower->peers.store.backing;
	return max_u64(store->small.mean, store->large.mean * pages);
}

uint64_t volume_lease_term(const struct borrower *borrower, unsigned pages)
{
	uint64_t read = max_u64(volume_store_time(borrower, pages),
				backing_speed_latency(&borrower->peers.store));
	return read ? clamp_u64(LEASE_IN_READS * read, LEASE_LEAST, LEASE_MS_MAX * MILLISECOND)
		    : LEASE_UNMEASURED;
}

/* ---- Where to ask ---- */

static bool admits(struct borrower *borrower, unsigned peer_id, unsigned pages, uint64_t now)
{
	const struct peer_set *peers = &borrower->peers;
	struct peer *peer = &peers->at[peer_id];
	if (!home_is_met(borrower, peer_id) || peer->health.silent)
		return false;
	unsigned slack = (unsigned)min_u64(SLACK_FOR_EACH_OTHER * (peers->crowd - 1), CROWD_SLACK);
	return (now < peers->crowded_until &&
		health_is_within(&peer->health, &peers->store, pages, slack)) ||
	       get_is_worthwhile(borrower, &locator, peer, pages, now);
}

static struct route route_to_earlier_home(struct borrower *borrower, const struct sought *sought,
					  uint64_t now, struct home_wait *wait)
{
	struct route route = { NO_PEER, NO_PEER, 0, SHARED_TAKE };
	const struct rendezvous_ranking *ranking =
		homes_rank(borrower, extent_of_name(sought->name), sought->rank + 1U, wait);
	if (ranking && sought->rank < ranking->count &&
	    admits(borrower, ranking->peer_ids[sought->rank], sought->fill->count, now))
		route.peer_id = ranking->peer_ids[sought->rank];
	return route;
}

static struct route route_to(struct borrower *borrower, const struct sought *sought, uint64_t now,
			     struct home_wait *wait)
{
	if (sought->stage == STAGE_EARLIER_HOME)
		return route_to_earlier_home(borrower, sought, now, wait);
	const struct fill *fill = sought->fill;
	uint64_t extent = extent_of_name(sought->name);
	struct route route = { .peer_id = NO_PEER, .copy_to = sought->route.copy_to };
	struct rendezvous_ranking *ranking = homes_rank(borrower, extent, 1, wait);
	bool spreads = sought->stage == STAGE_ANY_COPY && ranking && ranking->count > 1;

	if (spreads && now < ranking->spread_until) {
		unsigned rank = copy_for(borrower->volume->reader, extent, ranking->spread);
		ranking = homes_rank(borrower, extent, rank + 1, wait);
		rank %= ranking ? ranking->count : 1;
		if (rank && admits(borrower, ranking->peer_ids[rank], fill->count, now))
			return (struct route){ ranking->peer_ids[rank], NO_PEER,
					       COPY_LEASE / MILLISECOND, SHARED_DUPLICATE };
		spreads = false;
	}
	if (!ranking || !admits(borrower, ranking->peer_ids[0], fill->count, now))
		return route;
	route.peer_id = ranking->peer_ids[0];
	route.flags = spreads ? SHARED_MAY_SPREAD : 0;
	if (fill->store && fill->shared.file.sharing == SHARING_SETTLED)
		route.lease_ms = (uint16_t)(volume_lease_term(borrower, fill->count) / MILLISECOND);
	return route;
}

static struct home_get *get_for(struct search *search, struct route route)
{
	struct home_get *own = search->gets;
	for (; own < search->gets + search->get_count; own++)
		if (own->get.count < BATCH_PAGES && !memcmp(&own->route, &route, sizeof(route)))
			return own;
	if (search->get_count == GETS_MAX)
		return NULL;
	const struct volume *volume = search->borrower->volume;
	get_init(&own->get, search->get_count++ ? &own[-1].get : NULL,
		 &search->borrower->peers.at[route.peer_id], MESSAGE_SHARED_GET);
	own->route = route;
	own->request.head = (struct shared_get){ volume->rendezvous.heaviest, volume->reader,
						 route.lease_ms, route.flags };
	own->get.call.request =
		(struct rpc_message){ &own->request, .head_bytes = sizeof(own->request.head) };
	own->get.call.reply = (struct rpc_message){ &own->reply, .head_bytes = sizeof(own->reply) };
	return own;
}

static bool goes_with(const struct sought *sought, const struct sought *other)
{
	return other && extent_of_name(sought->name) == extent_of_name(other->name) &&
	       sought->fill == other->fill && sought->stage == other->stage &&
	       sought->rank == other->rank && sought->route.copy_to == other->route.copy_to;
}

/* It plans nothing if that leaves `wait` with a step to take. */
static void plan_round(struct search *search, struct home_wait *wait)
{
	struct borrower *borrower = search->borrower;
	struct sought *end = search->sought + search->count;
	uint64_t now = borrower_now(borrower);
	const struct sought *previous = NULL;
	search->get_count = 0;
	for (struct sought *sought = search->sought; sought < end; sought++) {
		if (sought->stage == STAGE_DONE)
			continue;
		sought->route = goes_with(sought, previous) ? previous->route
							    : route_to(borrower, sought, now, wait);
		previous = sought;
	}
	unsigned bypassed = 0;
	for (struct sought *sought = search->sought; !wait->step && sought < end; sought++) {
		if (sought->stage == STAGE_DONE)
			continue;
		if (sought->route.peer_id == NO_PEER) {
			bypassed += sought->stage != STAGE_EARLIER_HOME;
			sought->stage = STAGE_DONE;
			continue;
		}
		struct home_get *own = get_for(search, sought->route);
		if (own) {
			own->sought[own->get.count] = sought;
			own->request.names[own->get.count++] = sought->name;
			own->get.call.request.head_bytes += sizeof(sought->name);
		}
	}
	borrower_tally(borrower, COUNTER_gets_bypassed, bypassed);
}

/* To the replica that lacked them. They were opened in place, so they are sealed anew. */
static void pass_on(struct borrower *borrower, const struct home_get *own, uint64_t timeout)
{
	struct shared_put put = { .quota = NO_QUOTA, .flags = SHARED_DUPLICATE };
	struct fill_page pages[BATCH_PAGES];
	for (unsigned i = 0; i < own->get.count; i++)
		pages[i] = (struct fill_page){ own->sought[i]->fill, own->sought[i]->page,
					       own->get.hits >> i & 1 };
	volume_put(borrower, own->route.copy_to, &put, pages, own->get.count, timeout);
}

/* ---- What came of it ---- */

static void settle_at_replica(const struct home_get *own, unsigned i, struct sought *sought)
{
	struct shared_fill *shared = &sought->fill->shared;
	sought->stage = STAGE_HOME;
	if ((own->reply.granted | own->reply.found) >> i & 1) {
		sought->route.copy_to = own->route.peer_id;
	} else if (own->reply.busy >> i & 1 && sought->fill->store) {
		fill_set(shared->awaited, sought->page, true);
		sought->stage = STAGE_DONE;
	}
}

static void settle_at_home(struct borrower *borrower, const struct home_get *own, unsigned i,
			   struct sought *sought, uint64_t now)
{
	struct shared_fill *shared = &sought->fill->shared;
	const struct shared_get_reply *reply = &own->reply;
	struct rendezvous_ranking *ranking =
		rendezvous_rank(&borrower->volume->rendezvous, extent_of_name(sought->name));
	if (reply->elsewhere >> i & 1) {
		ranking->spread = reply->copies;
		ranking->spread_until = now + SPREAD_LASTS;
		return;
	}
	/* The reply may have shown that it is no longer the home. */
	if (ranking->count && ranking->peer_ids[0] != own->route.peer_id &&
	    !((reply->granted | reply->busy) >> i & 1))
		return;

	borrower->volume->wants_room_until = now + WANT_LASTS;
	sought->stage = STAGE_DONE;
	bool rejected = reply->found >> i & 1, leases = own->route.lease_ms;
	if (leases && (rejected || reply->granted >> i & 1)) { /* a put replaces a bad copy */
		fill_set(shared->leased, sought->page, true);
		*lessor_of(sought->fill, sought->page) = own->route.peer_id;
	} else if (leases && reply->busy >> i & 1) {
		fill_set(shared->awaited, sought->page, true);
	}
}

/* The pages of one get are looked for together, or not at all. */
static void look_further(struct borrower *borrower, const struct home_get *own)
{
	uint64_t granted = own->route.lease_ms ? own->reply.granted : 0;
	unsigned depth = granted ? migration_depth(&borrower->volume->migration) : 0;
	for (unsigned i = 0; depth && i < own->get.count; i++) {
		struct sought *sought = own->sought[i];
		if (!(granted >> i & 1) || sought->stage != STAGE_DONE || own->get.hits >> i & 1)
			continue;
		sought->stage = STAGE_EARLIER_HOME;
		sought->rank = 1;
		sought->last_rank = (uint8_t)depth;
	}
}

static void settle_at_earlier_home(struct borrower *borrower, const struct home_get *own)
{
	for (unsigned i = 0; i < own->get.count; i++) {
		struct sought *sought = own->sought[i];
		bool hit = own->get.hits >> i & 1;
		if (hit)
			migration_found(&borrower->volume->migration, sought->rank);
		if (hit || sought->rank++ == sought->last_rank)
			sought->stage = STAGE_DONE;
	}
	borrower_tally(borrower, COUNTER_volume_moved, bits_set(own->get.hits));
}

static void settle_failure(struct borrower *borrower, const struct home_get *own)
{
	home_follow(borrower, own->route.peer_id, borrower_now(borrower));
	bool gone = own->get.peer->link.state != LINK_UP;
	bool again =
		!(own->route.flags & SHARED_TAKE) && (gone || own->route.flags & SHARED_DUPLICATE);
	for (unsigned i = 0; i < own->get.count; i++)
		own->sought[i]->stage = again ? STAGE_HOME : STAGE_DONE;
}

static void settle_answer(struct borrower *borrower, const struct home_get *own)
{
	uint64_t now = borrower_now(borrower);
	bool at_replica = own->route.flags & SHARED_DUPLICATE;
	home_heard(borrower, own->route.peer_id, own->get.session, &own->reply.status);
	peers_note_answer(&borrower->peers, own->get.took, now);
	borrower_tally(borrower, COUNTER_volume_hits, bits_set(own->get.hits));
	borrower_tally(borrower, COUNTER_volume_replica_hits,
		       at_replica ? bits_set(own->get.hits) : 0);
	if (own->route.flags & SHARED_TAKE) {
		settle_at_earlier_home(borrower, own);
		return;
	}
	for (unsigned i = 0; i < own->get.count; i++) {
		struct sought *sought = own->sought[i];
		if (own->get.hits >> i & 1)
			sought->stage = STAGE_DONE;
		else if (at_replica)
			settle_at_replica(own, i, sought);
		else
			settle_at_home(borrower, own, i, sought, now);
	}
	if (!at_replica)
		look_further(borrower, own);
}

static bool is_over(const struct search *search)
{
	for (unsigned i = 0; i < search->count; i++)
		if (search->sought[i].stage != STAGE_DONE)
			return false;
	return true;
}

/* Without the lock. */
static void run_search(struct search *search)
{
	struct borrower *borrower = search->borrower;
	for (unsigned round = 0; round < ROUNDS_MAX && !is_over(search); round++) {
		struct home_wait wait = { .deadline = borrower_now(borrower) + LINK_WAIT };
		uint64_t timeout;
		do {
			pthread_mutex_lock(&borrower->lock);
			plan_round(search, &wait);
			timeout = peers_timeout(borrower);
			pthread_mutex_unlock(&borrower->lock);
		} while (homes_await(borrower, &wait));
		if (!search->get_count)
			return;

		struct home_get *end = search->gets + search->get_count;
		gets_run(borrower, &locator, &search->gets->get, timeout);
		for (struct home_get *own = search->gets; own < end; own++)
			if (!own->get.status && own->route.copy_to != NO_PEER)
				pass_on(borrower, own, timeout);

		pthread_mutex_lock(&borrower->lock);
		for (struct home_get *own = search->gets; own < end; own++) {
			if (get_score(borrower, &locator, &own->get))
				settle_answer(borrower, own);
			else
				settle_failure(borrower, own);
		}
		pthread_mutex_unlock(&borrower->lock);
	}
}

static void seek(struct search *search, struct fill *fill, unsigned page)
{
	search->sought[search->count++] =
		(struct sought){ .name = shared_name(&fill->shared.file, fill->first + page),
				 .fill = fill,
				 .page = (uint16_t)page,
				 .route.copy_to = NO_PEER };
}

/* Scattered readers leave scattered pages, and the store would be asked for each gap in turn. */
static void read_through_gaps(struct fill *fill)
{
	bool due[FILL_PAGES_MAX];
	unsigned runs = 0;
	for (unsigned i = 0; i < fill->count; i++) {
		due[i] = fill_is_due(fill, i);
		runs += due[i] && (!i || !due[i - 1]);
	}
	if (runs <= RUNS_TOLERATED)
		return;
	bridge_gaps(due, fill->count);
	for (unsigned i = 0; i < fill->count; i++) {
		fill->hit[i] &= !due[i];
		if (due[i])
			fill_set(fill->shared.awaited, i, false);
	}
}

void volume_fetch(struct borrower *borrower, struct fill *const *fills, unsigned count)
{
	struct search search;
	search.borrower = borrower;
	search.count = 0;
	for (unsigned i = 0; i < count; i++) {
		struct fill *fill = fills[i];
		uint64_t pages = pages_in(fill->shared.file.size);
		for (unsigned page = 0; page < fill->count && fill->first + page < pages; page++)
			if (!fill->hit[page])
				seek(&search, fill, page);
	}
	if (!search.count)
		return;

	run_search(&search);
	atomic_uint *streak = &borrower->volume->hits_in_a_row;
	for (unsigned i = 0; i < count; i++) {
		struct fill *fill = fills[i];
		bool whole = !memchr(fill->hit, false, fill->count);
		if (!whole || *streak < HITS_TO_EXPECT_MORE)
			*streak = whole ? *streak + 1 : 0;
		if (!whole && fill->shared.file.sharing)
			read_through_gaps(fill);
	}
}

void volume_fetch_awaited(struct borrower *borrower, struct fill *fill)
{
	struct search search;
	search.borrower = borrower;
	search.count = 0;
	for (unsigned page = 0; page < fill->count; page++)
		if (fill_bit(fill->shared.awaited, page))
			seek(&search, fill, page);
	memset(fill->shared.awaited, 0, sizeof(fill_bits));
	run_search(&search);
}

bool volume_has(struct borrower *borrower, const struct cached_file *file, uint64_t first)
{
	struct volume *volume = borrower->volume;
	if (volume->hits_in_a_row < HITS_TO_EXPECT_MORE || volume->has_unmet)
		return false;
	const struct rendezvous_ranking *ranking = rendezvous_rank(
		&volume->rendezvous, extent_of_name(shared_name(file->shared, first)));
	return ranking->count && home_is_met(borrower, ranking->peer_ids[0]) &&
	       health_is_prompt(&borrower->peers.at[ranking->peer_ids[0]].health);
}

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
};

/* Neighbouring pages of one extent, which have fared alike so far. */
struct sought {
	uint64_t name; /* of the first */
	struct fill *fill;
	uint16_t page, count; /* within the fill */
	uint8_t stage;
	uint8_t get;		 /* that asks for them */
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
	struct fill_page *pages;
};

struct search {
	struct borrower *borrower;
	unsigned count, asked_count, get_count;
	struct sought sought[FILL_PAGES_MAX]; /* but for those that are being asked for */
	struct sought asked[FILL_PAGES_MAX];
	struct fill_page pages[FILL_PAGES_MAX];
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
	const struct fill_page *at = &container_of(get, struct home_get, get)->pages[i];
	return at->fill->pages + at->page * PAGE_BYTES;
}

static bool open_page(struct borrower *borrower, struct get *get, unsigned i, unsigned nth,
		      const struct page_seal *seal)
{
	const struct home_get *own = container_of(get, struct home_get, get);
	struct fill *fill = own->pages[i].fill;
	unsigned page = own->pages[i].page;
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

static struct home_get *get_for(struct search *search, const struct sought *sought)
{
	const struct route route = sought->route;
	struct home_get *own = search->gets;
	for (; own < search->gets + search->get_count; own++)
		if (own->get.count + sought->count <= BATCH_PAGES &&
		    !memcmp(&own->route, &route, sizeof(route)))
			return own;
	if (search->get_count == GETS_MAX)
		return NULL;
	const struct volume *volume = search->borrower->volume;
	struct peer *peer = &search->borrower->peers.at[route.peer_id];
	get_init(&own->get, search->get_count++ ? &own[-1].get : NULL, peer, peer->link.session,
		 MESSAGE_SHARED_GET);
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
		sought->route = goes_with(sought, previous) ? previous->route
							    : route_to(borrower, sought, now, wait);
		previous = sought;
	}
	if (wait->step)
		return;
	unsigned bypassed = 0;
	search->count = search->asked_count = 0;
	for (struct sought *sought = search->sought; sought < end; sought++) {
		if (sought->route.peer_id == NO_PEER) {
			bypassed += sought->stage == STAGE_EARLIER_HOME ? 0 : sought->count;
			continue;
		}
		struct home_get *own = get_for(search, sought);
		if (own) {
			sought->get = (uint8_t)(own - search->gets);
			search->asked[search->asked_count++] = *sought;
			own->get.count += sought->count;
		} else {
			search->sought[search->count++] = *sought;
		}
	}
	borrower_tally(borrower, COUNTER_gets_bypassed, bypassed);
}

/* The get's run after `run`, or its first; NULL after its last. */
static const struct sought *next_run(const struct search *search, const struct home_get *own,
				     const struct sought *run)
{
	for (run = run ? run + 1 : search->asked; run < search->asked + search->asked_count; run++)
		if (&search->gets[run->get] == own)
			return run;
	return NULL;
}

/* Without the lock. */
static void list_pages(struct search *search)
{
	struct fill_page *page = search->pages;
	for (struct home_get *own = search->gets; own < search->gets + search->get_count; own++) {
		uint64_t *name = own->request.names;
		own->pages = page;
		own->get.call.request.head_bytes += own->get.count * sizeof(*name);
		for (const struct sought *run = next_run(search, own, NULL); run;
		     run = next_run(search, own, run)) {
			for (unsigned i = 0; i < run->count; i++) {
				*name++ = run->name + i;
				*page++ = (struct fill_page){ run->fill, run->page + i, false };
			}
		}
	}
}

/* To the replica that lacked them. They were opened in place, so they are sealed anew. */
static void pass_on(struct borrower *borrower, struct home_get *own, uint64_t timeout)
{
	struct shared_put put = { .quota = NO_QUOTA, .flags = SHARED_DUPLICATE };
	for (unsigned i = 0; i < own->get.count; i++)
		own->pages[i].sent = own->get.hits >> i & 1;
	volume_put(borrower, own->route.copy_to, &put, own->pages, own->get.count, timeout);
}

/* ---- What came of it ---- */

/* A reply's word on the pages of one run that were no hits, with bit N for its Nth. */
struct home_answer {
	uint64_t missed, rejected, granted, busy, elsewhere;
};

static struct home_answer answer_for(const struct home_get *own, unsigned first, unsigned count)
{
	const struct shared_get_reply *reply = &own->reply;
	uint64_t missed = ~own->get.hits >> first & low_bits(count);
	return (struct home_answer){ missed, reply->found >> first & missed,
				     reply->granted >> first & missed,
				     reply->busy >> first & missed,
				     reply->elsewhere >> first & missed };
}

/* The search goes on for these of the run's pages. */
static void seek_again(struct search *search, const struct sought *run, uint64_t pages)
{
	while (pages) {
		unsigned first = first_bit(pages);
		uint64_t beyond = ~(pages >> first);
		unsigned count = beyond ? first_bit(beyond) : 64;
		struct sought *part = &search->sought[search->count++];
		*part = *run;
		part->name += first;
		part->page += first;
		part->count = (uint16_t)count;
		pages &= ~low_bits(first + count);
	}
}

static void settle_at_replica(struct search *search, struct sought run, struct home_answer answer)
{
	uint64_t leased = answer.granted | answer.rejected;
	uint64_t awaited = run.fill->store ? answer.busy & ~leased : 0;
	fill_set_all(run.fill->shared.awaited, run.page, awaited);
	run.stage = STAGE_HOME;
	seek_again(search, &run, answer.missed & ~leased & ~awaited);
	run.route.copy_to = run.route.peer_id;
	seek_again(search, &run, leased);
}

/* Pages that are granted are looked for at `depth` earlier homes. */
static void settle_at_home(struct search *search, const struct home_get *own, struct sought run,
			   struct home_answer answer, unsigned depth)
{
	struct volume *volume = search->borrower->volume;
	uint64_t now = borrower_now(search->borrower), again = answer.elsewhere;
	struct rendezvous_ranking *ranking =
		rendezvous_rank(&volume->rendezvous, extent_of_name(run.name));
	if (answer.elsewhere) {
		ranking->spread = own->reply.copies;
		ranking->spread_until = now + SPREAD_LASTS;
	}
	/* The reply may have shown that it is no longer the home. */
	if (ranking->count && ranking->peer_ids[0] != run.route.peer_id)
		again |= answer.missed & ~(answer.granted | answer.busy);
	seek_again(search, &run, again);
	if (answer.missed != again)
		volume->wants_room_until = now + WANT_LASTS;
	if (!run.route.lease_ms)
		return;

	uint64_t leased =
		(answer.granted | answer.rejected) & ~again; /* a put replaces a bad copy */
	fill_set_all(run.fill->shared.leased, run.page, leased);
	fill_set_all(run.fill->shared.awaited, run.page, answer.busy & ~leased & ~again);
	if (leased)
		*lessor_of(run.fill, run.page) = run.route.peer_id;
	run.stage = STAGE_EARLIER_HOME;
	run.rank = 1;
	run.last_rank = (uint8_t)depth;
	seek_again(search, &run, depth ? answer.granted & ~again : 0);
}

static void settle_at_earlier_home(struct search *search, struct sought run, uint64_t missed)
{
	unsigned hits = run.count - bits_set(missed);
	if (hits)
		migration_found(&search->borrower->volume->migration, run.rank);
	borrower_tally(search->borrower, COUNTER_volume_moved, hits);
	if (run.rank++ != run.last_rank)
		seek_again(search, &run, missed);
}

static void settle_failure(struct search *search, const struct home_get *own)
{
	home_follow(search->borrower, own->route.peer_id, borrower_now(search->borrower));
	bool gone = own->get.peer->link.state != LINK_UP;
	bool again =
		!(own->route.flags & SHARED_TAKE) && (gone || own->route.flags & SHARED_DUPLICATE);
	for (const struct sought *run = NULL; again && (run = next_run(search, own, run));) {
		struct sought at_home = *run;
		at_home.stage = STAGE_HOME;
		seek_again(search, &at_home, low_bits(run->count));
	}
}

static void settle_answer(struct search *search, const struct home_get *own)
{
	struct borrower *borrower = search->borrower;
	bool at_replica = own->route.flags & SHARED_DUPLICATE;
	home_heard(borrower, own->route.peer_id, own->get.session, &own->reply.status);
	peers_note_answer(&borrower->peers, own->get.took, borrower_now(borrower));
	borrower_tally(borrower, COUNTER_volume_hits, bits_set(own->get.hits));
	borrower_tally(borrower, COUNTER_volume_replica_hits,
		       at_replica ? bits_set(own->get.hits) : 0);

	/* The pages of one get are looked for further together, or not at all. */
	bool granted = !at_replica && own->route.lease_ms && own->reply.granted;
	unsigned depth = granted ? migration_depth(&borrower->volume->migration) : 0, first = 0;
	for (const struct sought *run = NULL; (run = next_run(search, own, run));
	     first += run->count) {
		const struct home_answer answer = answer_for(own, first, run->count);
		if (own->route.flags & SHARED_TAKE)
			settle_at_earlier_home(search, *run, answer.missed);
		else if (at_replica)
			settle_at_replica(search, *run, answer);
		else if (answer.missed)
			settle_at_home(search, own, *run, answer, depth);
	}
}

/* Without the lock. */
static void rank_ahead(const struct search *search)
{
	uint64_t extents[RANKED_AHEAD_MAX];
	unsigned count = 0;
	for (unsigned i = 0; i < search->count && count < RANKED_AHEAD_MAX; i++) {
		uint64_t extent = extent_of_name(search->sought[i].name);
		if (!count || extent != extents[count - 1])
			extents[count++] = extent;
	}
	if (count)
		homes_rank_ahead(search->borrower, extents, count);
}

/* Without the lock. */
static void run_search(struct search *search)
{
	struct borrower *borrower = search->borrower;
	rank_ahead(search);
	for (unsigned round = 0; round < ROUNDS_MAX && search->count; round++) {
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
		list_pages(search);
		gets_run(borrower, &locator, &search->gets->get, timeout);
		for (struct home_get *own = search->gets; own < end; own++)
			if (!own->get.status && own->route.copy_to != NO_PEER)
				pass_on(borrower, own, timeout);

		pthread_mutex_lock(&borrower->lock);
		for (struct home_get *own = search->gets; own < end; own++) {
			if (get_score(borrower, &locator, &own->get))
				settle_answer(search, own);
			else
				settle_failure(search, own);
		}
		pthread_mutex_unlock(&borrower->lock);
	}
}

static void seek(struct search *search, struct fill *fill, unsigned page)
{
	struct sought *last = search->count ? &search->sought[search->count - 1] : NULL;
	if (last && last->fill == fill && last->page + last->count == page &&
	    (fill->first + page) % EXTENT_PAGES) {
		last->count++;
		return;
	}
	search->sought[search->count++] =
		(struct sought){ .name = shared_name(&fill->shared.file, fill->first + page),
				 .fill = fill,
				 .page = (uint16_t)page,
				 .count = 1,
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
	if (volume->hits_in_a_row < HITS_TO_EXPECT_MORE)
		return false;
	const struct shared_file version = volume_version(borrower, file);
	uint64_t extent = extent_of_name(shared_name(&version, first));
	homes_rank_ahead(borrower, &extent, 1);
	pthread_mutex_lock(&borrower->lock);
	const struct rendezvous_ranking *ranking = rendezvous_rank(&volume->rendezvous, extent);
	bool has = version.sharing && !volume->has_unmet && ranking->count &&
		   home_is_met(borrower, ranking->peer_ids[0]) &&
		   health_is_prompt(&borrower->peers.at[ranking->peer_ids[0]].health);
	pthread_mutex_unlock(&borrower->lock);
	return has;
}

/* A fetch goes in rounds. Each sends all of its calls before it waits for any, and most fetches
 * need only one. A page goes on to another if its home sends the reader to a replica, if the
 * replica does not have it yet, if its home has just gone, or if it may be at an earlier home. */
#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"

#define LEASE_LEAST (250 * MILLISECOND)
#define LEASE_UNMEASURED (500 * MILLISECOND)
#define COPY_LEASE (50 * MILLISECOND)
#define SPREAD_LASTS (2 * SECOND)
#define WANT_LASTS (2 * SECOND)
#define POLL_SOONEST (100 * MICROSECOND)
#define POLL_LATEST (20 * MILLISECOND)
enum {
	CALLS_MAX = 16,
	ROUNDS_MAX = 4 + RENDEZVOUS_RANKS,
	LEASE_IN_READS = 16,
	/* Reading past a home costs every other node a read too, so a home is given more slack than
	 * a lender of private pages. */
	HOME_SLACK = 2,
	/* The store is only as fast as it seems because the others are not reading it too. */
	SLACK_FOR_EACH_OTHER = 4,
	CROWD_SLACK = 16,
	HITS_TO_EXPECT_MORE = 8,
	/* A fill is not read from the store in more runs than this, if short gaps can be bridged.
	 */
	RUNS_TOLERATED = 4,
};

#define NOWHERE UINT16_MAX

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
		uint16_t place;
		uint16_t copy_to; /* a replica that has leased the page to this node */
		uint16_t lease_ms, flags;
	} route;
};

struct shared_call {
	struct rpc_call call;
	struct {
		struct shared_get head;
		uint64_t names[BATCH_PAGES];
	} request;
	struct shared_get_reply reply;
	struct route route;
	unsigned count;
	uint8_t sought[BATCH_PAGES];
	uint64_t session, took, ended;
	uint64_t hits;
	int status;
};

struct search {
	struct borrower *borrower;
	bool leasing;
	unsigned count, call_count;
	struct sought sought[FILL_PAGES_MAX];
	struct shared_call calls[CALLS_MAX];
};

static bool any(const fill_bits bits)
{
	uint64_t all = 0;
	for (unsigned i = 0; i < FILL_PAGES_MAX / 64; i++)
		all |= bits[i];
	return all;
}

static uint64_t store_time(const struct backing_speed *backing_speed, unsigned pages)
{
	return max_u64(backing_speed->backing.small.mean,
		       backing_speed->backing.large.mean * pages);
}

static uint64_t lease_term(const struct backing_speed *backing_speed, unsigned pages)
{
	uint64_t read =
		max_u64(store_time(backing_speed, pages), backing_speed_latency(backing_speed));
	return read ? clamp_u64(LEASE_IN_READS * read, LEASE_LEAST, LEASE_MS_MAX * MILLISECOND)
		    : LEASE_UNMEASURED;
}

static struct backing_speed with_slack(struct backing_speed backing_speed)
{
	backing_speed.backing.small.mean *= HOME_SLACK;
	backing_speed.backing.large.mean *= HOME_SLACK;
	backing_speed.large_latency *= HOME_SLACK;
	return backing_speed;
}

/* ---- Where to ask ---- */

static unsigned crowd_slack(const struct volume *volume)
{
	return (unsigned)min_u64(SLACK_FOR_EACH_OTHER * (volume->crowd - 1), CROWD_SLACK);
}

static bool admits(struct borrower *borrower, unsigned place, unsigned pages, uint64_t now)
{
	struct health *health = &borrower->peers[place].health;
	if (!home_is_met(borrower, place) || health->silent)
		return false;
	if (now < borrower->volume->crowded_until &&
	    health_is_within(health, &borrower->backing_speed, pages,
			     crowd_slack(borrower->volume)))
		return true;
	struct backing_speed backing_speed = with_slack(borrower->backing_speed);
	bool admitted = health_admits(health, &backing_speed, pages, now);
	borrower->backing_speed.trial_at = backing_speed.trial_at;
	return admitted;
}

static struct route route_to_earlier_home(struct borrower *borrower, const struct sought *sought,
					  uint64_t now, uint64_t deadline)
{
	struct route route = { NOWHERE, NOWHERE, 0, SHARED_TAKE };
	const struct ranking *ranking =
		homes_rank(borrower, extent_of_name(sought->name), sought->rank + 1U, deadline);
	if (ranking && sought->rank < ranking->count &&
	    admits(borrower, ranking->places[sought->rank], sought->fill->count, now))
		route.place = ranking->places[sought->rank];
	return route;
}

static struct route route_to(struct search *search, const struct sought *sought, uint64_t now,
			     uint64_t deadline)
{
	struct borrower *borrower = search->borrower;
	if (sought->stage == STAGE_EARLIER_HOME)
		return route_to_earlier_home(borrower, sought, now, deadline);
	const struct fill *fill = sought->fill;
	uint64_t extent = extent_of_name(sought->name);
	struct route route = { .place = NOWHERE, .copy_to = sought->route.copy_to };
	struct ranking *ranking = homes_rank(borrower, extent, 1, deadline);
	bool spreads = sought->stage == STAGE_ANY_COPY && ranking && ranking->count > 1;

	if (spreads && now < ranking->spread_until) {
		unsigned rank = copy_for(borrower->volume->reader, extent, ranking->spread);
		ranking = homes_rank(borrower, extent, rank + 1, deadline);
		rank %= ranking ? ranking->count : 1;
		if (rank && admits(borrower, ranking->places[rank], fill->count, now))
			return (struct route){ ranking->places[rank], NOWHERE,
					       COPY_LEASE / MILLISECOND, SHARED_DUPLICATE };
		spreads = false;
	}
	if (!ranking || !admits(borrower, ranking->places[0], fill->count, now))
		return route;
	route.place = ranking->places[0];
	route.flags = spreads ? SHARED_MAY_SPREAD : 0;
	if (search->leasing && fill->shared.file.sharing == SHARING_SETTLED)
		route.lease_ms =
			(uint16_t)(lease_term(&borrower->backing_speed, fill->count) / MILLISECOND);
	return route;
}

static struct shared_call *call_for(struct search *search, struct route route)
{
	for (struct shared_call *at = search->calls; at < search->calls + search->call_count; at++)
		if (at->count < BATCH_PAGES && !memcmp(&at->route, &route, sizeof(route)))
			return at;
	if (search->call_count == CALLS_MAX)
		return NULL;
	const struct borrower *borrower = search->borrower;
	struct shared_call *call = &search->calls[search->call_count++];
	call->route = route;
	call->count = 0;
	call->hits = 0;
	call->session = borrower->peers[route.place].link.session;
	call->request.head =
		(struct shared_get){ borrower->volume->ring.heaviest, borrower->volume->reader,
				     route.lease_ms, route.flags };
	return call;
}

static bool goes_with(const struct sought *sought, const struct sought *other)
{
	return other && extent_of_name(sought->name) == extent_of_name(other->name) &&
	       sought->fill == other->fill && sought->stage == other->stage &&
	       sought->rank == other->rank && sought->route.copy_to == other->route.copy_to;
}

static void plan_round(struct search *search)
{
	struct borrower *borrower = search->borrower;
	uint64_t now = borrower->options.now();
	const struct sought *previous = NULL;
	unsigned bypassed = 0;
	search->call_count = 0;
	for (unsigned i = 0; i < search->count; i++) {
		struct sought *sought = &search->sought[i];
		if (sought->stage == STAGE_DONE)
			continue;
		sought->route = goes_with(sought, previous)
					? previous->route
					: route_to(search, sought, now, now + HOME_WAIT);
		previous = sought;
	}
	for (unsigned i = 0; i < search->count; i++) {
		struct sought *sought = &search->sought[i];
		if (sought->stage == STAGE_DONE)
			continue;
		if (sought->route.place == NOWHERE) {
			bypassed += sought->stage != STAGE_EARLIER_HOME;
			sought->stage = STAGE_DONE;
			continue;
		}
		struct shared_call *call = call_for(search, sought->route);
		if (call) {
			call->sought[call->count] = (uint8_t)i;
			call->request.names[call->count++] = sought->name;
		}
	}
	counter_add(borrower->options.counters, COUNTER_gets_bypassed, bypassed);
}

/* ---- Asking, without the lock ---- */

static int finish_call(struct borrower *borrower, struct shared_call *call, uint64_t deadline)
{
	int err = peer_finish(borrower, &call->call, deadline);
	if (err)
		return err;
	const struct rpc_message *message = &call->call.reply;
	const struct shared_get_reply *reply = &call->reply;
	size_t fixed = offsetof(struct shared_get_reply, salts);
	if (message->head_bytes < fixed)
		return -EBADMSG;
	size_t found = (size_t)__builtin_popcountll(reply->found);
	bool sound = (call->count == 64 || !(reply->found >> call->count)) &&
		     message->head_bytes == fixed + found * sizeof(uint64_t) &&
		     message->bulk_bytes == found * sizeof(struct record) &&
		     (!reply->elsewhere || (reply->copies && reply->copies <= RENDEZVOUS_RANKS));
	return sound ? 0 : -EBADMSG;
}

/* A reply that waited its turn was faster than it looks, so each is timed from the one before. */
static void call_homes(struct search *search, struct record *records, uint64_t patience)
{
	struct borrower *borrower = search->borrower;
	struct shared_call *end = search->calls + search->call_count;
	uint64_t since = borrower->options.now(), deadline = since + patience;
	for (struct shared_call *call = search->calls; call < end; call++) {
		call->call = (struct rpc_call){
			.peer = call->route.place,
			.lane = RPC_LANE_READS,
			.type = MESSAGE_SHARED_GET,
			.request = { .head = &call->request,
				     .head_bytes = sizeof(call->request.head) +
						   call->count * sizeof(uint64_t) },
			.reply = { &call->reply, records, sizeof(call->reply),
				   call->count * sizeof(*records) },
		};
		records += call->count;
		call->status = peer_start(borrower, &call->call, deadline);
	}
	for (struct shared_call *call = search->calls; call < end; call++) {
		call->status = call->status ?: finish_call(borrower, call, deadline);
		uint64_t now = borrower->options.now();
		call->took = now - since;
		call->ended = now;
		since = now;
	}
}

static void open_records(struct search *search, struct shared_call *call, struct volume_seal *seal)
{
	const struct record *records = call->call.reply.bulk;
	for (unsigned i = 0, found = 0; i < call->count; i++) {
		const struct sought *sought = &search->sought[call->sought[i]];
		struct fill *fill = sought->fill;
		if (!(call->reply.found >> i & 1))
			continue;
		fill->hit[sought->page] =
			volume_seal_open(seal, &fill->shared.file, fill->first + sought->page,
					 call->reply.salts[found], &records[found],
					 fill->pages + sought->page * PAGE_BYTES);
		fill->shared.not_private |= fill->hit[sought->page];
		call->hits |= (uint64_t)fill->hit[sought->page] << i;
		found++;
	}
}

/* The records go on to the replica as they came. */
static void pass_on(struct borrower *borrower, const struct shared_call *call)
{
	struct shared_put put = { .terms = NO_QUOTA, .flags = SHARED_DUPLICATE };
	bool proved = call->hits == call->reply.found;
	for (unsigned i = 0, found = 0; i < call->count; i++) {
		bool sent = proved && call->hits >> i & 1;
		put.entries[i] = (struct shared_entry){ call->request.names[i],
							sent ? call->reply.salts[found++] : 0 };
	}
	volume_put(borrower, call->route.copy_to, &put, call->count, call->call.reply.bulk);
}

/* ---- What came of it ---- */

static void settle_at_replica(const struct search *search, const struct shared_call *call,
			      unsigned i, struct sought *sought)
{
	struct shared_fill *shared = &sought->fill->shared;
	sought->stage = STAGE_HOME;
	if ((call->reply.granted | call->reply.found) >> i & 1) {
		sought->route.copy_to = call->route.place;
	} else if (call->reply.busy >> i & 1 && search->leasing) {
		fill_set(shared->awaited, sought->page, true);
		sought->stage = STAGE_DONE;
	}
}

static void settle_at_home(const struct search *search, const struct shared_call *call, unsigned i,
			   struct sought *sought, uint64_t now)
{
	struct borrower *borrower = search->borrower;
	struct shared_fill *shared = &sought->fill->shared;
	const struct shared_get_reply *reply = &call->reply;
	struct ranking *ranking =
		rendezvous_rank(&borrower->volume->ring, extent_of_name(sought->name));
	if (reply->elsewhere >> i & 1) {
		ranking->spread = reply->copies;
		ranking->spread_until = now + SPREAD_LASTS;
		return;
	}
	/* The reply may have shown that it is no longer the home. */
	if (ranking->count && ranking->places[0] != call->route.place &&
	    !((reply->granted | reply->busy) >> i & 1))
		return;

	borrower->volume->wants_room_until = now + WANT_LASTS;
	sought->stage = STAGE_DONE;
	bool rejected = reply->found >> i & 1, leases = call->route.lease_ms;
	if (leases && (rejected || reply->granted >> i & 1)) { /* a put replaces a bad copy */
		fill_set(shared->leased, sought->page, true);
		*lessor_of(sought->fill, sought->page) = call->route.place;
	} else if (leases && reply->busy >> i & 1) {
		fill_set(shared->awaited, sought->page, true);
	}
}

/* The pages of one call are looked for together, or not at all. */
static void look_further(struct search *search, const struct shared_call *call)
{
	uint64_t granted = call->route.lease_ms ? call->reply.granted : 0;
	unsigned depth = granted ? migration_depth(&search->borrower->volume->migration) : 0;
	for (unsigned i = 0; depth && i < call->count; i++) {
		struct sought *sought = &search->sought[call->sought[i]];
		if (!(granted >> i & 1) || sought->stage != STAGE_DONE || call->hits >> i & 1)
			continue;
		sought->stage = STAGE_EARLIER_HOME;
		sought->rank = 1;
		sought->last_rank = (uint8_t)depth;
	}
}

static void settle_at_earlier_home(struct search *search, const struct shared_call *call)
{
	struct borrower *borrower = search->borrower;
	for (unsigned i = 0; i < call->count; i++) {
		struct sought *sought = &search->sought[call->sought[i]];
		bool hit = call->hits >> i & 1;
		if (hit)
			migration_found(&borrower->volume->migration, sought->rank);
		if (hit || sought->rank++ == sought->last_rank)
			sought->stage = STAGE_DONE;
	}
	counter_add(borrower->options.counters, COUNTER_volume_moved,
		    (unsigned)__builtin_popcountll(call->hits));
}

static void settle_failure(struct search *search, const struct shared_call *call)
{
	struct borrower *borrower = search->borrower;
	counter_add(borrower->options.counters, COUNTER_gets_failed, call->count);
	if (call->status == -ETIMEDOUT)
		time_saved_get(&borrower->timing, borrower->options.counters,
			       &borrower->backing_speed, 0, call->took, call->ended);
	home_failed(borrower, call->route.place, call->session);
	bool gone = borrower->peers[call->route.place].link.state != LINK_UP;
	bool again = !(call->route.flags & SHARED_TAKE) &&
		     (gone || call->route.flags & SHARED_DUPLICATE);
	for (unsigned i = 0; i < call->count; i++)
		search->sought[call->sought[i]].stage = again ? STAGE_HOME : STAGE_DONE;
}

static void settle_call(struct search *search, const struct shared_call *call, uint64_t now)
{
	struct borrower *borrower = search->borrower;
	struct counters *counters = borrower->options.counters;
	struct peer *peer = &borrower->peers[call->route.place];
	unsigned hits = (unsigned)__builtin_popcountll(call->hits);
	bool at_replica = call->route.flags & SHARED_DUPLICATE;

	struct backing_speed backing_speed = with_slack(borrower->backing_speed);
	health_sample(&peer->health, &backing_speed, hits ?: 1, call->took, now);
	if (peer->health.slow)
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	home_heard(borrower, call->route.place, call->session, &call->reply.status);
	homes_answered(borrower->volume, call->took, now);
	peer->hits += hits;
	time_saved_get(&borrower->timing, counters, &borrower->backing_speed, hits, call->took,
		       call->ended);
	counter_add(counters, COUNTER_volume_hits, hits);
	counter_add(counters, COUNTER_volume_replica_hits, at_replica ? hits : 0);
	counter_add(counters, COUNTER_gets_rejected,
		    (unsigned)__builtin_popcountll(call->reply.found) - hits);

	if (call->route.flags & SHARED_TAKE) {
		settle_at_earlier_home(search, call);
		return;
	}
	for (unsigned i = 0; i < call->count; i++) {
		struct sought *sought = &search->sought[call->sought[i]];
		if (call->hits >> i & 1)
			sought->stage = STAGE_DONE;
		else if (at_replica)
			settle_at_replica(search, call, i, sought);
		else
			settle_at_home(search, call, i, sought, now);
	}
	if (!at_replica)
		look_further(search, call);
}

static bool is_over(const struct search *search)
{
	for (unsigned i = 0; i < search->count; i++)
		if (search->sought[i].stage != STAGE_DONE)
			return false;
	return true;
}

/* Lets go of the lock meanwhile. */
static void run_search(struct search *search, void *scratch)
{
	struct borrower *borrower = search->borrower;
	struct volume *volume = borrower->volume;
	for (unsigned round = 0; round < ROUNDS_MAX && !is_over(search); round++) {
		plan_round(search);
		if (!search->call_count)
			return;
		struct shared_call *end = search->calls + search->call_count;
		uint64_t patience = homes_patience(borrower);
		pthread_mutex_unlock(&borrower->lock);

		call_homes(search, scratch, patience);
		for (struct shared_call *call = search->calls; call < end; call++)
			if (!call->status)
				open_records(search, call, volume->keyring);
		for (struct shared_call *call = search->calls; call < end; call++)
			if (!call->status && call->route.copy_to != NOWHERE)
				pass_on(borrower, call);

		uint64_t now = borrower->options.now();
		pthread_mutex_lock(&borrower->lock);
		for (struct shared_call *call = search->calls; call < end; call++) {
			if (call->status)
				settle_failure(search, call);
			else
				settle_call(search, call, now);
		}
	}
}

static void seek(struct search *search, struct fill *fill, unsigned page)
{
	search->sought[search->count++] =
		(struct sought){ .name = shared_name(&fill->shared.file, fill->first + page),
				 .fill = fill,
				 .page = (uint16_t)page,
				 .route.copy_to = NOWHERE };
}

/* Scattered readers leave scattered pages, and the store would be asked for each gap in turn. */
static void bridge_gaps(struct fill *fill)
{
	unsigned runs = 0;
	for (unsigned i = 0; i < fill->count; i++)
		runs += fill_is_due(fill, i) && (!i || !fill_is_due(fill, i - 1));
	for (unsigned i = 0, after_due = 0; runs > RUNS_TOLERATED && i < fill->count; i++) {
		if (!fill_is_due(fill, i))
			continue;
		for (unsigned gap = after_due; after_due && i - after_due < WORTH_A_SEEK && gap < i;
		     gap++) {
			fill->hit[gap] = false;
			fill_set(fill->shared.awaited, gap, false);
			fill_set(fill->shared.not_due, gap, false);
		}
		after_due = i + 1;
	}
}

void volume_fetch(struct borrower *borrower, const struct wanted *wanted, unsigned count,
		  bool leasing, void *scratch)
{
	struct search search;
	search.borrower = borrower;
	search.leasing = leasing;
	search.count = 0;
	for (unsigned i = 0; i < count; i++) {
		struct fill *fill = wanted[i].fill;
		uint64_t pages = pages_in(fill->shared.file.size);
		for (unsigned page = 0; page < fill->count && fill->first + page < pages; page++)
			if (!fill->hit[page])
				seek(&search, fill, page);
	}
	if (!search.count)
		return;

	pthread_mutex_lock(&borrower->lock);
	run_search(&search, scratch);
	unsigned *streak = &borrower->volume->hits_in_a_row;
	for (unsigned i = 0; i < count; i++) {
		struct fill *fill = wanted[i].fill;
		bool whole = !memchr(fill->hit, false, fill->count);
		*streak = whole ? (unsigned)min_u64(*streak + 1, HITS_TO_EXPECT_MORE) : 0;
		memcpy(fill->shared.not_due, fill->shared.awaited, sizeof(fill_bits));
		if (!whole && fill->shared.file.sharing)
			bridge_gaps(fill);
	}
	pthread_mutex_unlock(&borrower->lock);
}

bool volume_has(struct borrower *borrower, const struct cached_file *file, uint64_t first)
{
	struct volume *volume = borrower->volume;
	if (volume->hits_in_a_row < HITS_TO_EXPECT_MORE || volume->has_strangers)
		return false;
	const struct ranking *ranking =
		rendezvous_rank(&volume->ring, extent_of_name(shared_name(file->shared, first)));
	return ranking->count && home_is_met(borrower, ranking->places[0]) &&
	       health_is_prompt(&borrower->peers[ranking->places[0]].health);
}

/* ---- Waiting for others ---- */

bool fill_awaits(const struct fill *fill)
{
	return any(fill->shared.awaited);
}

/* True if any page that was awaited has turned out to be this node's to read. */
static bool ask_again(struct borrower *borrower, struct fill *fill, void *scratch)
{
	struct shared_fill *shared = &fill->shared;
	struct search search;
	search.borrower = borrower;
	search.leasing = true;
	search.count = 0;
	for (unsigned page = 0; page < fill->count; page++)
		if (fill_bit(shared->awaited, page))
			seek(&search, fill, page);
	memset(shared->awaited, 0, sizeof(fill_bits));
	run_search(&search, scratch);

	unsigned hits = 0, due = 0;
	for (unsigned i = 0; i < search.count; i++) {
		unsigned page = search.sought[i].page;
		hits += fill->hit[page];
		fill_set(shared->not_due, page, fill_bit(shared->awaited, page));
		due += fill_is_due(fill, page);
	}
	counter_add(borrower->options.counters, COUNTER_volume_awaited, hits);
	return due;
}

static void give_up(struct borrower *borrower, struct fill *fill)
{
	struct shared_fill *shared = &fill->shared;
	for (unsigned i = 0; i < FILL_PAGES_MAX / 64; i++) {
		counter_add(borrower->options.counters, COUNTER_volume_given_up,
			    (unsigned)__builtin_popcountll(shared->awaited[i]));
		shared->not_due[i] &= ~shared->awaited[i];
		shared->awaited[i] = 0;
	}
}

/* A home answers at once, so that no waiter ties up one of its threads; the waiter asks again, less
 * often as time passes. It outlasts one lease of the usual length, and then reads for itself. */
bool borrower_fetch_rest(struct borrower *borrower, struct fill *fill, uint64_t end, void *scratch)
{
	struct shared_fill *shared = &fill->shared;
	if (!fill_awaits(fill))
		return false;
	borrower_loaded(borrower, fill, end, scratch);
	memset(shared->not_due, 0xff, sizeof(fill_bits));

	pthread_mutex_lock(&borrower->lock);
	uint64_t now = borrower->options.now();
	uint64_t step = store_time(&borrower->backing_speed, fill->count) / 4;
	shared->waiting_since = shared->waiting_since ?: now;
	uint64_t deadline =
		shared->waiting_since + 2 * lease_term(&borrower->backing_speed, fill->count);
	while (!ask_again(borrower, fill, scratch) && fill_awaits(fill)) {
		now = borrower->options.now();
		if (now >= deadline || fill->guard.invalidated) {
			give_up(borrower, fill);
			break;
		}
		uint64_t pause = max_u64(step, (now - shared->waiting_since) / 4);
		volume_pause(borrower, clamp_u64(pause, POLL_SOONEST, POLL_LATEST));
	}
	pthread_mutex_unlock(&borrower->lock);
	return true;
}

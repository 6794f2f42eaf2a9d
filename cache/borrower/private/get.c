#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <string.h>

enum { CALLS_MAX = 48 };

static_assert(FILL_SCRATCH_BYTES(1) == sizeof(struct record), "scratch holds records");
static_assert((int)BATCH_PAGES <= (int)RPC_READS_MAX, "a batch fits a one-sided call");

struct get {
	struct rpc_call call;
	struct get_reply reply;
	struct peer *peer;
	uint64_t session;
	unsigned first, count; /* in the plan's arrays */
	int status;
	uint64_t took, ended;
};

enum outcome { PAGE_HIT, PAGE_MISSING, PAGE_REJECTED };

/* What the catalog says of one page of a fill. */
struct listing {
	struct peer *peer; /* NULL if no one is to be asked */
	const struct entry *entry;
	struct fill *fill;
	unsigned page; /* within the fill */
};

/* The pooled pages of some fills, grouped into calls. */
struct plan {
	unsigned page_count, get_count;
	struct page_ref refs[FILL_PAGES_MAX];
	struct rpc_remote remotes[FILL_PAGES_MAX];
	struct arrival {
		uint64_t hash;
		struct fill *fill;
		unsigned page;
		enum outcome outcome;
	} arrivals[FILL_PAGES_MAX];
	struct get gets[CALLS_MAX];
};

static void look_up(struct borrower *borrower, struct fill *fill, struct listing *listings)
{
	struct peer *judged = NULL;
	bool admitted = false;
	unsigned bypassed = 0;
	for (unsigned i = 0; i < fill->count; i++) {
		const struct entry *entry = catalog_find(
			&borrower->catalog, page_name(fill->guard.file, fill->first + i));
		struct peer *peer = entry ? claim_peer(borrower, entry) : NULL;
		if (peer && peer != judged) {
			judged = peer;
			admitted = peer->link.state == LINK_UP &&
				   health_admits(&peer->health, &borrower->backing_speed,
						 fill->count, borrower->options.now());
		}
		bypassed += peer && !admitted;
		listings[i] = (struct listing){ admitted ? peer : NULL, entry, fill, i };
	}
	counter_add(borrower->options.counters, COUNTER_gets_bypassed, bypassed);
}

static void bridge_misses(struct listing *listings, unsigned count)
{
	unsigned after_miss = 0;
	for (unsigned i = 0; i < count; i++) {
		if (listings[i].peer)
			continue;
		if (after_miss && i - after_miss < WORTH_A_SEEK)
			for (unsigned between = after_miss; between < i; between++)
				listings[between].peer = NULL;
		after_miss = i + 1;
	}
}

/* One-sided if every page's place is known. Neighbouring slots take one READ. */
static unsigned locate(struct plan *plan, const struct get *get)
{
	struct rpc_remote *remotes = &plan->remotes[get->first], next;
	unsigned count = 0;
	for (unsigned i = get->first; i < get->first + get->count; i++) {
		if (!peer_locate(get->peer, plan->refs[i].slot, &next))
			return 0;
		struct rpc_remote *last = count ? &remotes[count - 1] : NULL;
		if (last && last->key == next.key && last->address + last->bytes == next.address)
			last->bytes += next.bytes;
		else
			remotes[count++] = next;
	}
	return count;
}

/* Plans a call for the first listing, with all that follow at the same peer. */
static void plan_get(struct plan *plan, struct listing *listings, unsigned count,
		     struct record *scratch)
{
	struct get *get = &plan->gets[plan->get_count++];
	struct peer *peer = listings->peer;
	*get = (struct get){ .peer = peer,
			     .session = peer->link.session,
			     .first = plan->page_count };
	for (unsigned i = 0; i < count && get->count < BATCH_PAGES; i++) {
		struct listing *at = &listings[i];
		if (at->peer != peer)
			continue;
		at->peer = NULL;
		plan->refs[plan->page_count] =
			(struct page_ref){ .name = page_name(at->fill->guard.file,
							     at->fill->first + at->page),
					   .slot = at->entry->slot };
		plan->arrivals[plan->page_count++] =
			(struct arrival){ at->entry->hash, at->fill, at->page, PAGE_MISSING };
		get->count++;
	}

	struct rpc_call *call = &get->call;
	call->peer = peer->index;
	call->lane = RPC_LANE_READS;
	call->type = MESSAGE_GET;
	call->request.head = &plan->refs[get->first];
	call->request.head_bytes = get->count * sizeof(struct page_ref);
	call->reply = (struct rpc_message){ &get->reply, &scratch[get->first], sizeof(get->reply),
					    get->count * sizeof(struct record) };
	call->reads = &plan->remotes[get->first];
	call->read_count = locate(plan, get);
}

/* Takes the fill's ticket, and returns how many listings it has made. */
static unsigned open_fill(struct borrower *borrower, const struct wanted *wanted,
			  struct listing *listings)
{
	struct fill *fill = wanted->fill;
	memset(fill->hit, 0, fill->count * sizeof(fill->hit[0]));
	fill->guard.file = NULL;
	fill->shared = (struct shared_fill){ 0 };
	if (!wanted->file || fill->first + fill->count > INDEX_LIMIT)
		return 0;
	range_guard_open(&fill->guard, wanted->file, fill->first, fill->first + fill->count, false);
	if (volume_open_fill(borrower, fill) || fill->guard.invalidated ||
	    !wanted->file->block_count)
		return 0;
	look_up(borrower, fill, listings);
	bridge_misses(listings, fill->count);
	return fill->count;
}

static void plan_gets(struct borrower *borrower, const struct wanted *wanted, unsigned count,
		      struct plan *plan, struct record *scratch)
{
	struct listing listings[FILL_PAGES_MAX];
	unsigned listed = 0;
	for (unsigned i = 0; i < count; i++) {
		assert(listed + wanted[i].fill->count <= FILL_PAGES_MAX);
		listed += open_fill(borrower, &wanted[i], &listings[listed]);
	}
	plan->page_count = plan->get_count = 0;
	for (unsigned i = 0; i < listed && plan->get_count < CALLS_MAX; i++)
		if (listings[i].peer)
			plan_get(plan, &listings[i], listed - i, scratch);
}

bool get_reply_is_sound(const struct rpc_call *call, const struct get_reply *reply, unsigned count)
{
	return call->reply.head_bytes == sizeof(*reply) && reply->tenancy &&
	       reply->window_count <= GET_WINDOWS_MAX &&
	       (count == 64 || !(reply->found >> count)) &&
	       call->reply.bulk_bytes ==
		       (size_t)__builtin_popcountll(reply->found) * sizeof(struct record);
}

static int start_get(struct borrower *borrower, struct get *get, uint64_t deadline)
{
	int err = peer_start(borrower, &get->call, deadline);
	if (err != -ENOBUFS || !get->call.read_count)
		return err;
	get->call.read_count = 0; /* this node cannot pin memory for a READ to land in */
	return peer_start(borrower, &get->call, deadline);
}

static int finish_get(struct borrower *borrower, struct get *get, uint64_t deadline)
{
	int err = peer_finish(borrower, &get->call, deadline);
	if (err)
		return err;
	if (!get->call.read_count)
		return get_reply_is_sound(&get->call, &get->reply, get->count) ? 0 : -EBADMSG;
	get->reply.found = UINT64_MAX;
	return get->call.reply.bulk_bytes == get->count * sizeof(struct record) ? 0 : -EBADMSG;
}

/* Every call is sent before any is waited for. A reply that waited its turn was faster than it
 * looks, so each is timed from the one before. */
static void call_peers(struct borrower *borrower, struct plan *plan, uint64_t patience)
{
	uint64_t since = borrower->options.now(), deadline = since + patience;
	struct get *end = plan->gets + plan->get_count;
	for (struct get *get = plan->gets; get < end; get++)
		get->status = start_get(borrower, get, deadline);
	for (struct get *get = plan->gets; get < end; get++) {
		get->status = get->status ?: finish_get(borrower, get, deadline);
		uint64_t now = borrower->options.now();
		get->took = now - since;
		get->ended = now;
		since = now;
	}
}

static void open_records(struct seal *seal, struct plan *plan, const struct get *get,
			 const struct record *scratch)
{
	const struct record *record = &scratch[get->first];
	for (unsigned i = 0; i < get->count; i++) {
		struct arrival *at = &plan->arrivals[get->first + i];
		if (!(get->reply.found >> i & 1))
			continue;
		at->fill->hit[at->page] =
			seal_open(seal, plan->refs[get->first + i].name, at->hash, record++,
				  at->fill->pages + at->page * PAGE_BYTES);
		if (at->fill->hit[at->page])
			at->outcome = PAGE_HIT;
		else if (!get->call.read_count) /* a READ may simply find a slot reused */
			at->outcome = PAGE_REJECTED;
	}
}

static void settle_miss(struct borrower *borrower, struct peer *peer, const struct page_ref *ref,
			enum outcome outcome)
{
	counter_add(borrower->options.counters,
		    outcome == PAGE_REJECTED ? COUNTER_gets_rejected : COUNTER_gets_missed, 1);
	struct entry *entry = claim_find(borrower, peer, ref);
	if (entry) {
		claim_release(borrower, entry, ref->name, true);
		catalog_prune(&borrower->catalog, ref->name);
	}
}

static void settle_get(struct borrower *borrower, const struct plan *plan, const struct get *get,
		       uint64_t now)
{
	struct counters *counters = borrower->options.counters;
	struct peer *peer = get->peer;
	bool one_sided = get->call.read_count, same_session = get->session == peer->link.session;
	if (get->status) {
		counter_add(counters, COUNTER_gets_failed, get->count);
		if (get->status == -ETIMEDOUT)
			time_saved_get(&borrower->timing, counters, &borrower->backing_speed, 0,
				       get->took, get->ended);
		if (same_session)
			peer_failed(borrower, peer, now);
		return;
	}

	health_sample(&peer->health, &borrower->backing_speed, get->count, get->took, now);
	if (peer->health.slow)
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	if (!one_sided && get->reply.tenancy != peer->tenancy)
		peer_exchange_by(borrower, peer, now);
	else if (!one_sided && same_session)
		peer_learn_windows(peer, get->reply.chunk_slots, get->reply.windows,
				   get->reply.window_count);

	unsigned hits = 0;
	for (unsigned i = get->first; i < get->first + get->count; i++) {
		if (plan->arrivals[i].outcome != PAGE_HIT) {
			settle_miss(borrower, peer, &plan->refs[i], plan->arrivals[i].outcome);
			continue;
		}
		hits++;
		if (one_sided)
			peer_tell(borrower, peer, &peer->unseen_hits, plan->refs[i]);
	}
	peer->hits += hits;
	time_saved_get(&borrower->timing, counters, &borrower->backing_speed, hits, get->took,
		       get->ended);
	counter_add(counters, COUNTER_gets_one_sided, one_sided ? hits : 0);
}

static void fetch_private(struct borrower *borrower, const struct wanted *wanted, unsigned count,
			  void *scratch)
{
	struct plan plan;
	pthread_mutex_lock(&borrower->lock);
	plan_gets(borrower, wanted, count, &plan, scratch);
	uint64_t patience = backing_speed_timeout(&borrower->backing_speed);
	pthread_mutex_unlock(&borrower->lock);

	if (!plan.get_count)
		return;
	call_peers(borrower, &plan, patience);
	for (unsigned i = 0; i < plan.get_count; i++)
		if (!plan.gets[i].status)
			open_records(borrower->seal, &plan, &plan.gets[i], scratch);

	uint64_t now = borrower->options.now();
	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; i < plan.get_count; i++)
		settle_get(borrower, &plan, &plan.gets[i], now);
	pthread_mutex_unlock(&borrower->lock);
}

void borrower_fetch_all(struct borrower *borrower, const struct wanted *wanted, unsigned count,
			void *scratch)
{
	fetch_private(borrower, wanted, count, scratch);
	volume_fetch(borrower, wanted, count, false, scratch);
}

void borrower_fetch(struct borrower *borrower, struct cached_file *file, struct fill *fill,
		    void *scratch)
{
	struct wanted wanted = { file, fill };
	fetch_private(borrower, &wanted, 1, scratch);
	if (fill->shared.file.sharing)
		volume_fetch(borrower, &wanted, 1, true, scratch);
}

bool borrower_has(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		  unsigned count)
{
	bool has = file && first + count <= INDEX_LIMIT;
	pthread_mutex_lock(&borrower->lock);
	bool settled = has && file->shared && file->shared->sharing == SHARING_SETTLED;
	if (settled)
		has = volume_has(borrower, file, first);
	for (unsigned i = 0; has && !settled && i < count; i++) {
		const struct entry *entry =
			catalog_find(&borrower->catalog, page_name(file, first + i));
		const struct peer *peer = entry ? claim_peer(borrower, entry) : NULL;
		has = peer && peer->link.state == LINK_UP && health_is_prompt(&peer->health);
	}
	pthread_mutex_unlock(&borrower->lock);
	return has;
}

void borrower_backing_took(struct borrower *borrower, unsigned pages, uint64_t ns)
{
	histogram_add(&borrower->options.counters->latencies[LATENCY_backing], ns);
	pthread_mutex_lock(&borrower->lock);
	uint64_t now = borrower->options.now();
	backing_speed_sample(&borrower->backing_speed, pages, ns, now);
	time_saved_store(&borrower->timing, pages, ns, now);
	pthread_mutex_unlock(&borrower->lock);
}

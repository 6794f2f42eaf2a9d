/* The locator of private pages: the catalog says which slot of which lender has each. */
#include "cache/borrower/private/private.h"

static bool parse(struct get *get)
{
	const struct get_reply *reply = &container_of(get, struct private_get, get)->reply;
	get->found = reply->found;
	return get->call.reply.head_bytes == sizeof(*reply) && reply->tenancy &&
	       reply->window_count <= GET_WINDOWS_MAX;
}

static uint8_t *place(const struct get *get, unsigned i)
{
	return container_of(get, struct private_get, get)->pages[i].bytes;
}

static bool open_page(struct borrower *borrower, struct get *get, unsigned i, unsigned nth,
		      const struct page_seal *seal)
{
	(void)nth;
	const struct private_get *own = container_of(get, struct private_get, get);
	return seal_open(borrower->private->seal, own->refs[i].name, own->pages[i].hash, seal,
			 own->pages[i].bytes);
}

const struct locator private_locator = { parse, place, open_page, .slack = 1 };

void private_get_describe(struct private_get *get)
{
	struct rpc_call *call = &get->get.call;
	call->request.head = get->refs;
	call->request.head_bytes = get->get.count * sizeof(*get->refs);
	call->reply.head = &get->reply;
	call->reply.head_bytes = sizeof(get->reply);
}

bool private_has(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		 unsigned count)
{
	struct entry *entries[FILL_PAGES_MAX];
	const struct peer *peers[FILL_PAGES_MAX];
	unsigned peer_count = 0;
	bool has = count <= FILL_PAGES_MAX;
	struct catalog *catalog = catalog_lock_file(borrower, file);
	catalog_find_run(catalog, page_name(file, first), has ? count : 0, entries);
	for (unsigned i = 0; has && i < count; i++) {
		const struct peer *peer = claim_peer(borrower, entries[i]);
		has = peer;
		if (!i || peer != peers[peer_count - 1])
			peers[peer_count++] = peer;
	}
	catalog_unlock(catalog);
	if (!has)
		return false;

	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; i < peer_count; i++)
		has &= peers[i]->link.state == LINK_UP && health_is_prompt(&peers[i]->health);
	pthread_mutex_unlock(&borrower->lock);
	return has;
}

void private_look_up(const struct borrower *borrower, struct fill *fill,
		     struct private_round *round)
{
	const struct cached_file *file = fill->guard.file;
	if (!file || !file->claims || fill->guard.invalidated || fill->shared.not_private)
		return;
	assert(round->listed_count + fill->count <= FILL_PAGES_MAX);
	uint64_t name = page_name(file, fill->first);
	struct entry *entries[FILL_PAGES_MAX];
	catalog_find_run(catalog_of(borrower, name), name, fill->count, entries);
	struct listed_page *listed = &round->listed[round->listed_count];
	bool any = false;
	for (unsigned i = 0; i < fill->count; i++) {
		listed[i] = (struct listed_page){ claim_peer(borrower, entries[i]), fill,
						  .page = (uint16_t)i };
		if (!listed[i].peer)
			continue;
		listed[i].hash = entries[i]->hash;
		listed[i].slot = entries[i]->slot;
		any = true;
	}
	round->listed_count += any ? fill->count : 0;
}

/* Decides for each stretch of a fill that is at one peer whether that is to be asked. */
static void judge_peers(struct borrower *borrower, struct listed_page *listed, uint64_t now)
{
	struct peer *judged = NULL;
	bool worthwhile = false;
	unsigned count = listed->fill->count, bypassed = 0;
	for (struct listed_page *at = listed; at < listed + count; at++) {
		if (!at->peer)
			continue;
		if (at->peer != judged)
			worthwhile =
				get_is_worthwhile(borrower, &private_locator, at->peer, count, now);
		judged = at->peer;
		at->session = judged->link.session;
		at->one_sided = judged->link.one_sided;
		at->peer = worthwhile ? judged : NULL;
		bypassed += !worthwhile;
	}
	borrower_tally(borrower, COUNTER_gets_bypassed, bypassed);
}

static void leave_gaps_to_the_store(struct listed_page *listed)
{
	bool missing[FILL_PAGES_MAX];
	unsigned count = listed->fill->count;
	for (unsigned i = 0; i < count; i++)
		missing[i] = !listed[i].peer;
	bridge_gaps(missing, count);
	for (unsigned i = 0; i < count; i++)
		if (missing[i])
			listed[i].peer = NULL;
}

/* One-sided if every page's address is known, and they are not too scattered. Neighbouring slots
 * take one READ for their seals and one for their pages. */
static unsigned locate(const struct private_get *get, struct rpc_remote *remotes)
{
	struct rpc_remote pages[RPC_READS_MAX / 2];
	unsigned runs = 0;
	for (unsigned i = 0, count; i < get->get.count; i += count, runs++) {
		uint32_t slot = get->refs[i].slot;
		for (count = 1;
		     i + count < get->get.count && get->refs[i + count].slot == slot + count;)
			count++;
		if (runs == COUNT_OF(pages))
			return 0;
		count = peer_locate(get->get.peer, slot, count, &remotes[runs], &pages[runs]);
		if (!count)
			return 0;
	}
	for (unsigned i = 0; i < runs; i++)
		remotes[runs + i] = pages[i];
	return 2 * runs;
}

/* Plans a get for the first page, with all that follow at the same peer. */
static void plan_get(struct private_round *round, struct listed_page *listed, unsigned count)
{
	struct private_get *own = &round->gets[round->get_count];
	struct get *get = &own->get;
	get_init(get, round->get_count++ ? &own[-1].get : NULL, listed->peer, listed->session,
		 MESSAGE_GET);
	own->refs = &round->refs[round->page_count];
	own->pages = &round->pages[round->page_count];
	for (struct listed_page *at = listed; at < listed + count && get->count < BATCH_PAGES;
	     at++) {
		if (at->peer != get->peer)
			continue;
		struct fill *fill = at->fill;
		at->peer = NULL;
		own->refs[get->count] =
			(struct page_ref){ .name = page_name(fill->file, fill->first + at->page),
					   .slot = at->slot };
		own->pages[get->count++] =
			(struct private_page){ at->hash, fill->pages + at->page * PAGE_BYTES,
					       &fill->hit[at->page] };
	}
	private_get_describe(own);
	get->call.reads = &round->remotes[2 * round->page_count];
	if (listed->one_sided)
		get->call.read_count = locate(own, &round->remotes[2 * round->page_count]);
	round->page_count += get->count;
}

/* Returns the gets' timeout. */
static uint64_t plan(struct borrower *borrower, struct private_round *round)
{
	struct listed_page *listed = round->listed, *end = listed + round->listed_count;
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	for (struct listed_page *at = listed; at < end; at += at->fill->count)
		judge_peers(borrower, at, now);
	uint64_t timeout = peers_timeout(borrower);
	pthread_mutex_unlock(&borrower->lock);

	for (struct listed_page *at = listed; at < end; at += at->fill->count)
		leave_gaps_to_the_store(at);
	round->page_count = round->get_count = 0;
	for (struct listed_page *at = listed; at < end && round->get_count < COUNT_OF(round->gets);
	     at++)
		if (at->peer)
			plan_get(round, at, (unsigned)(end - at));
	return timeout;
}

static void hear_lender(struct borrower *borrower, const struct private_get *own)
{
	const struct get *get = &own->get;
	if (own->reply.tenancy != get->peer->tenancy_id)
		peer_exchange_by(borrower, get->peer, get->ended);
	else if (get->session == get->peer->link.session)
		peer_learn_windows(get->peer, own->reply.chunk_slots, own->reply.windows,
				   own->reply.window_count);
}

static void forget_lost(struct borrower *borrower, const struct peer *peer,
			const struct page_ref *ref)
{
	struct catalog *catalog = catalog_lock(borrower, ref->name);
	struct entry *entry = claim_find(borrower, peer, ref);
	if (entry) {
		claim_release(borrower, entry, ref->name, true);
		catalog_prune(catalog, ref->name, 1);
	}
	catalog_unlock(catalog);
}

/* Without the lock. The get's refs become those of its hits. */
static void settle(struct borrower *borrower, const struct private_get *own)
{
	const struct get *get = &own->get;
	bool one_sided = get->call.read_count;
	unsigned hits = 0;
	for (unsigned i = 0; i < get->count; i++) {
		*own->pages[i].hit = get->hits >> i & 1;
		if (*own->pages[i].hit)
			own->refs[hits++] = own->refs[i];
		else
			forget_lost(borrower, get->peer, &own->refs[i]);
	}
	if (one_sided && hits)
		peer_tell_hits(borrower, get->peer, own->refs, hits);
	borrower_tally(borrower, COUNTER_gets_missed,
		       get->count - (one_sided ? hits : bits_set(get->found)));
	borrower_tally(borrower, COUNTER_gets_one_sided, one_sided ? hits : 0);
}

void private_fetch(struct borrower *borrower, struct private_round *round)
{
	if (!round->listed_count)
		return;
	uint64_t timeout = plan(borrower, round);
	if (!round->get_count)
		return;
	struct private_get *end = round->gets + round->get_count;
	gets_run(borrower, &private_locator, &round->gets->get, timeout);
	pthread_mutex_lock(&borrower->lock);
	for (const struct private_get *own = round->gets; own < end; own++)
		if (get_score(borrower, &private_locator, &own->get) && !own->get.call.read_count)
			hear_lender(borrower, own);
	pthread_mutex_unlock(&borrower->lock);
	for (const struct private_get *own = round->gets; own < end; own++)
		if (!own->get.status)
			settle(borrower, own);
}

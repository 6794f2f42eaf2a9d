/* The locator of private pages: the catalog says which slot of which lender has each. */
#include "cache/borrower/private/private.h"

/* What the catalog says of one page of a fill. */
struct listed_page {
	struct peer *peer; /* NULL if no one is to be asked */
	const struct entry *entry;
	struct fill *fill;
	unsigned page; /* within the fill */
};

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

bool private_has(const struct borrower *borrower, const struct cached_file *file, uint64_t first,
		 unsigned count)
{
	for (uint64_t page = first; page < first + count; page++) {
		const struct peer *peer = claim_peer(
			borrower, catalog_find(&borrower->catalog, page_name(file, page)));
		if (!peer || peer->link.state != LINK_UP || !health_is_prompt(&peer->health))
			return false;
	}
	return true;
}

/* Returns how many pages it has listed. */
static unsigned look_up(struct borrower *borrower, struct fill *fill, struct listed_page *listed)
{
	const struct cached_file *file = fill->guard.file;
	if (!file || !file->block_count || fill->guard.invalidated || fill->shared.not_private)
		return 0;
	struct peer *judged = NULL;
	bool worthwhile = false, missing[FILL_PAGES_MAX];
	unsigned bypassed = 0;
	for (unsigned i = 0; i < fill->count; i++) {
		const struct entry *entry =
			catalog_find(&borrower->catalog, page_name(file, fill->first + i));
		struct peer *peer = claim_peer(borrower, entry);
		if (peer && peer != judged) {
			judged = peer;
			worthwhile = get_is_worthwhile(borrower, &private_locator, peer,
						       fill->count, borrower_now(borrower));
		}
		bypassed += peer && !worthwhile;
		missing[i] = !peer || !worthwhile;
		listed[i] = (struct listed_page){ peer, entry, fill, i };
	}
	borrower_tally(borrower, COUNTER_gets_bypassed, bypassed);
	bridge_gaps(missing, fill->count);
	for (unsigned i = 0; i < fill->count; i++)
		if (missing[i])
			listed[i].peer = NULL;
	return fill->count;
}

/* One-sided if every page's address is known, and they are not too scattered. Neighbouring slots
 * take one READ for their seals and one for their pages. */
static unsigned locate(const struct private_get *get, struct rpc_remote *remotes)
{
	struct rpc_remote pages[RPC_READS_MAX / 2];
	unsigned runs = 0;
	for (unsigned i = 0; i < get->get.count; i++) {
		struct rpc_remote seal, page, *last = runs ? &pages[runs - 1] : NULL;
		if (!peer_locate(get->get.peer, get->refs[i].slot, &seal, &page))
			return 0;
		if (last && last->key == page.key && last->address + last->bytes == page.address) {
			remotes[runs - 1].bytes += seal.bytes;
			last->bytes += page.bytes;
		} else if (runs < COUNT_OF(pages)) {
			remotes[runs] = seal;
			pages[runs++] = page;
		} else {
			return 0;
		}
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
	get_init(get, round->get_count++ ? &own[-1].get : NULL, listed->peer, MESSAGE_GET);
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
					   .slot = at->entry->slot };
		own->pages[get->count++] =
			(struct private_page){ at->entry->hash, fill->pages + at->page * PAGE_BYTES,
					       &fill->hit[at->page] };
	}
	private_get_describe(own);
	get->call.reads = &round->remotes[2 * round->page_count];
	get->call.read_count = locate(own, &round->remotes[2 * round->page_count]);
	round->page_count += get->count;
}

void private_plan(struct borrower *borrower, struct fill *const *fills, unsigned count,
		  struct private_round *round)
{
	struct listed_page listed[FILL_PAGES_MAX];
	unsigned pages = 0;
	for (unsigned i = 0; i < count; i++) {
		assert(pages + fills[i]->count <= FILL_PAGES_MAX);
		pages += look_up(borrower, fills[i], &listed[pages]);
	}
	round->page_count = round->get_count = 0;
	round->timeout = backing_speed_timeout(&borrower->peers.store);
	for (unsigned i = 0; i < pages && round->get_count < COUNT_OF(round->gets); i++)
		if (listed[i].peer)
			plan_get(round, &listed[i], pages - i);
}

static void settle(struct borrower *borrower, const struct private_get *own)
{
	const struct get *get = &own->get;
	struct peer *peer = get->peer;
	bool one_sided = get->call.read_count;
	if (!one_sided && own->reply.tenancy != peer->tenancy_id)
		peer_exchange_by(borrower, peer, get->ended);
	else if (!one_sided && get->session == peer->link.session)
		peer_learn_windows(peer, own->reply.chunk_slots, own->reply.windows,
				   own->reply.window_count);

	for (unsigned i = 0; i < get->count; i++) {
		const struct page_ref *ref = &own->refs[i];
		bool hit = *own->pages[i].hit = get->hits >> i & 1;
		struct entry *lost = hit ? NULL : claim_find(borrower, peer, ref);
		if (hit && one_sided)
			peer_tell(borrower, peer, &peer->unseen_hits, *ref);
		if (lost) {
			claim_release(borrower, lost, ref->name, true);
			catalog_prune(&borrower->catalog, ref->name);
		}
	}
	borrower_tally(borrower, COUNTER_gets_missed,
		       get->count - bits_set(one_sided ? get->hits : get->found));
	borrower_tally(borrower, COUNTER_gets_one_sided, one_sided ? bits_set(get->hits) : 0);
}

void private_fetch(struct borrower *borrower, struct private_round *round)
{
	if (!round->get_count)
		return;
	gets_run(borrower, &private_locator, &round->gets->get, round->timeout);
	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; i < round->get_count; i++)
		if (get_score(borrower, &private_locator, &round->gets[i].get))
			settle(borrower, &round->gets[i]);
	pthread_mutex_unlock(&borrower->lock);
}

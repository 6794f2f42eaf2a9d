/* Moves private pages off a lender that is about to drop them, and within a lender: to their new
 * class, or out of a chunk that it is emptying. */
#include "cache/borrower/private/private.h"

#define MOVE_TIMEOUT (400 * MILLISECOND) /* a move may queue behind batches of puts */
enum { LISTED_MAX = 1 << 18 };

/* ---- To another lender ---- */

struct move {
	struct private_get own;
	struct put_options how;
	struct page_ref refs[BATCH_PAGES];
	struct private_page pages[BATCH_PAGES];
};

/* Returns when to come back to the peer. */
static uint64_t plan_move(struct borrower *borrower, struct peer *peer, struct move *move,
			  uint64_t now)
{
	struct get *get = &move->own.get;
	move->how = (struct put_options){ .moving = true,
					  .may_stay = !peer_is_own(borrower, peer) &&
						      any_job_is_apart(borrower) };
	if (peer->link.state != LINK_UP || !any_peer_takes(borrower, move->how))
		queue_clear(&peer->leaving);
	if (!peer->leaving.length || peer->health.silent)
		return NEVER;
	if (borrower->private->puts.spare_count < borrower->private->puts.count / 2)
		return now + RETRY_AFTER;

	get_init(get, NULL, peer, peer->link.session, MESSAGE_GET);
	get->call.lane = RPC_LANE_BACKGROUND;
	struct page_ref ref;
	for (unsigned i = 0; i < BATCH_PAGES && queue_take(&peer->leaving, &ref, 1); i++) {
		struct catalog *catalog = catalog_lock(borrower, ref.name);
		const struct entry *entry = claim_find(borrower, peer, &ref);
		if (entry && entry->known && !entry->sending) {
			move->pages[get->count] = (struct private_page){
				.hash = entry->hash,
				.bytes = borrower->private->moved.pages[get->count]
			};
			move->refs[get->count++] =
				(struct page_ref){ ref.name, ref.slot, REF_MOVING };
		}
		catalog_unlock(catalog);
	}
	private_get_describe(&move->own);
	return now;
}

/* Without the lock. */
static void put_moved(struct borrower *borrower, const struct move *move)
{
	const struct get *get = &move->own.get;
	struct put_draft draft;
	pthread_mutex_lock(&borrower->lock);
	if (get->status)
		peer_failed(borrower, get->peer, get->ended);
	put_reserve(borrower, &draft, bits_set(get->hits), move->how);
	pthread_mutex_unlock(&borrower->lock);

	for (uint64_t left = get->hits; left; left &= left - 1) {
		const struct page_ref *ref = &move->refs[first_bit(left)];
		const struct private_page *page = &move->pages[first_bit(left)];
		struct catalog *catalog = catalog_lock(borrower, ref->name);
		struct entry *entry = claim_find(borrower, get->peer, ref);
		if (entry && entry->known && entry->hash == page->hash && !entry->sending)
			put_add(borrower, &draft, entry, ref->name, page->bytes);
		catalog_unlock(catalog);
	}
	borrower_tally(borrower, COUNTER_puts_moved, draft.count);
	put_seal(borrower, &draft);
	pthread_mutex_lock(&borrower->lock);
	put_submit(borrower, &draft);
	pthread_mutex_unlock(&borrower->lock);
}

/* A batch from each peer. The pages go to one with room, if there is one. */
uint64_t move_leaving_pages(struct borrower *borrower, uint64_t now)
{
	struct move move;
	move.own = (struct private_get){ .refs = move.refs, .pages = move.pages };
	struct get *get = &move.own.get;
	uint64_t due = NEVER;
	pthread_mutex_lock(&borrower->lock);
	for_each_peer (peer, borrower) {
		get->count = 0;
		if (peer->leaving.length)
			due = min_u64(due, plan_move(borrower, peer, &move, now));
		if (!get->count)
			continue;
		uint64_t timeout = max_u64(peers_timeout(borrower), MOVE_TIMEOUT);
		pthread_mutex_unlock(&borrower->lock);
		gets_run(borrower, &private_locator, get, timeout);
		put_moved(borrower, &move);
		pthread_mutex_lock(&borrower->lock);
	}
	pthread_mutex_unlock(&borrower->lock);
	return due;
}

/* ---- Within a lender ---- */

/* In these queues a ref's flags are its tenancy. */
static void list_page(struct queue *queue, const struct entry *entry, uint64_t name)
{
	if (queue->length < LISTED_MAX)
		queue_push(queue, &(struct page_ref){ name, entry->slot, entry->tenancy });
}

void move_packed_page(struct borrower *borrower, const struct entry *entry, uint64_t name)
{
	if (!borrower->private->moved.packed.length)
		borrower_wake(borrower, DUTY_MAINTAIN);
	list_page(&borrower->private->moved.packed, entry, name);
}

static void list_if_pooled(void *context, struct entry *entry, uint64_t name)
{
	struct borrower *borrower = context;
	if (claim_peer(borrower, entry))
		list_page(&borrower->private->moved.misfiled, entry, name);
}

static void look_through_a_file(struct borrower *borrower)
{
	struct queue *files = &borrower->classes.moved_files;
	uint64_t *name = queue_at(files, 0), next = INDEX_LIMIT;
	struct catalog *catalog = catalog_lock(borrower, *name);
	struct cached_file *file = catalog_file_of(catalog, *name);
	if (file && file->claims)
		next = catalog_visit(catalog, file, page_index(*name), INDEX_LIMIT, list_if_pooled,
				     borrower);
	catalog_unlock(catalog);
	if (next < INDEX_LIMIT)
		*name += next - page_index(*name);
	else
		queue_pop(files);
}

static unsigned take_batch(struct borrower *borrower, struct queue *queue, unsigned tenancy,
			   struct page_ref *refs)
{
	unsigned count = 0;
	while (count < BATCH_PAGES && queue->length &&
	       ((struct page_ref *)queue_at(queue, 0))->flags == tenancy) {
		struct page_ref *ref = &refs[count++];
		queue_take(queue, ref, 1);
		struct catalog *catalog = catalog_lock(borrower, ref->name);
		ref->flags = class_of_page(borrower, ref->name) << REF_CLASS_SHIFT;
		catalog_unlock(catalog);
	}
	return count;
}

static void take_new_slot(struct borrower *borrower, struct peer *peer, const struct page_ref *old,
			  const struct page_ref *moved)
{
	struct catalog *catalog = catalog_lock(borrower, old->name);
	struct entry *entry = claim_find(borrower, peer, old);
	if (entry && moved->slot != NO_SLOT) {
		entry->slot = moved->slot;
		if (moved->flags & REF_PACKING)
			list_page(&borrower->private->moved.misfiled, entry, old->name);
	} else if (entry) {
		claim_end(borrower, entry, old->name);
		catalog_prune(catalog, old->name, 1);
	} else if (moved->slot != NO_SLOT) {
		peer_free(borrower, peer, old->name, moved->slot);
	}
	catalog_unlock(catalog);
}

struct refile {
	struct peer *peer;
	unsigned tenancy, count;
	struct page_ref refs[BATCH_PAGES], moved[BATCH_PAGES];
};

/* Returns when to come back. Classes are trimmed first, and a lender must know of them. */
static uint64_t plan_refile(struct borrower *borrower, struct refile *refile, uint64_t now)
{
	struct private_pool *pool = borrower->private;
	struct queue *queue =
		pool->moved.packed.length ? &pool->moved.packed : &pool->moved.misfiled;
	refile->count = 0;
	if (!queue->length && !borrower->classes.moved_files.length)
		return NEVER;
	if (classes_have_excess(borrower))
		return now + RETRY_AFTER;
	if (!queue->length) {
		look_through_a_file(borrower);
		return now;
	}
	refile->tenancy = ((struct page_ref *)queue_at(queue, 0))->flags;
	struct peer *peer = refile->peer = borrower->claims.peers[refile->tenancy];
	bool able = peer && peer_answers(peer);
	if (able && peer->quota.generation != borrower->classes.generation)
		return now + RETRY_AFTER;
	unsigned count = take_batch(borrower, queue, refile->tenancy, refile->refs);
	refile->count = able ? count : 0;
	return now;
}

/* Returns false if it must wait for the lender's notices. */
static bool settle_refile(struct borrower *borrower, const struct refile *refile)
{
	bool refused = false;
	for (unsigned i = 0; i < refile->count && refile->peer->tenancy == refile->tenancy; i++) {
		const struct page_ref *old = &refile->refs[i], *moved = &refile->moved[i];
		take_new_slot(borrower, refile->peer, old, moved);
		refused |= (moved->flags & REF_PACKING) && moved->slot == old->slot;
	}
	if (refused)
		peer_exchange_by(borrower, refile->peer, 0);
	return !refused;
}

uint64_t move_refiled_pages(struct borrower *borrower, uint64_t now)
{
	struct refile refile;
	pthread_mutex_lock(&borrower->lock);
	uint64_t due = plan_refile(borrower, &refile, now);
	pthread_mutex_unlock(&borrower->lock);
	if (!refile.count)
		return due;

	size_t bytes = refile.count * sizeof(struct page_ref);
	struct rpc_call call = { .peer = refile.peer->id,
				 .lane = RPC_LANE_BACKGROUND,
				 .type = MESSAGE_REFILE,
				 .request = { .head = refile.refs, .head_bytes = bytes },
				 .reply = { .head = refile.moved, .head_bytes = bytes } };
	int err = peer_call(borrower, &call, SECOND / 2);
	pthread_mutex_lock(&borrower->lock);
	if (err || call.reply.head_bytes != bytes)
		peer_failed(borrower, refile.peer, borrower_now(borrower));
	else if (!settle_refile(borrower, &refile))
		due = now + RETRY_AFTER;
	pthread_mutex_unlock(&borrower->lock);
	return due;
}

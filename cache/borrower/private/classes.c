#include "cache/borrower/core/state.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"

#define RETRY_AFTER (2 * MILLISECOND)
/* Long enough for the links to come up after a start. */
#define UNMET_TOLERATED_FOR (5 * SECOND)
enum { TRIMMED_AT_ONCE = 32, MOVED_FILES_MAX = 1 << 20, LISTED_MAX = 1 << 18 };

/* ---- Maximums ---- */

static bool any_excess(const struct borrower *borrower)
{
	for (unsigned i = 0; i < CLASSES_MAX; i++)
		if (class_excess(borrower, i))
			return true;
	return false;
}

static void release_if_in_excess(void *borrower, struct entry *entry, uint64_t name)
{
	if (entry->holder && class_excess(borrower, class_of_page(borrower, name)))
		claim_release(borrower, entry, name, false);
}

static uint64_t trim(struct borrower *borrower, uint64_t now)
{
	borrower->frees_full = false;
	for (unsigned i = 0; i < TRIMMED_AT_ONCE && !borrower->frees_full; i++) {
		if (!any_excess(borrower))
			return NEVER;
		catalog_visit_some(&borrower->catalog, release_if_in_excess, borrower);
	}
	return borrower->frees_full ? now + RETRY_AFTER : now;
}

/* ---- Pages that have changed class, or whose lender is packing them ---- */

/* Pages that are never refiled still hit. They only compete in the class that they were put in. */
void classes_refile(struct borrower *borrower, const struct cached_file *file)
{
	uint64_t start = page_name(file, 0);
	if (borrower->classes.moved_files.length < MOVED_FILES_MAX)
		queue_push(&borrower->classes.moved_files, &start);
	event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
}

/* In these queues a ref's flags are its holder. */
static void list_page(struct queue *queue, const struct entry *entry, uint64_t name)
{
	if (queue->length < LISTED_MAX)
		queue_push(queue, &(struct page_ref){ name, entry->slot, entry->holder });
}

void classes_pack(struct borrower *borrower, const struct entry *entry, uint64_t name)
{
	if (!borrower->classes.packed.length)
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]);
	list_page(&borrower->classes.packed, entry, name);
}

static void list_if_pooled(void *context, struct entry *entry, uint64_t name)
{
	struct borrower *borrower = context;
	if (claim_peer(borrower, entry))
		list_page(&borrower->classes.misfiled, entry, name);
}

static void look_through_a_file(struct borrower *borrower)
{
	struct queue *files = &borrower->classes.moved_files;
	uint64_t *name = queue_at(files, 0), next = INDEX_LIMIT;
	struct cached_file *file = catalog_file_of(&borrower->catalog, *name);
	if (file && file->claims)
		next = catalog_visit(&borrower->catalog, file, page_index(*name), INDEX_LIMIT,
				     list_if_pooled, borrower);
	if (next < INDEX_LIMIT)
		*name += next - page_index(*name);
	else
		queue_pop(files);
}

static unsigned take_batch(struct borrower *borrower, struct queue *queue, unsigned holder,
			   struct page_ref *refs)
{
	unsigned count = 0;
	while (count < BATCH_PAGES && queue->length &&
	       ((struct page_ref *)queue_at(queue, 0))->flags == holder) {
		struct page_ref *ref = &refs[count++];
		queue_take(queue, ref, 1);
		ref->flags = class_of_page(borrower, ref->name) << REF_CLASS_SHIFT;
	}
	return count;
}

static void take_new_slot(struct borrower *borrower, struct peer *peer, const struct page_ref *old,
			  const struct page_ref *moved)
{
	struct entry *entry = claim_find(borrower, peer, old);
	if (entry && moved->slot != NO_SLOT) {
		entry->slot = moved->slot;
		if (moved->flags & REF_PACKING)
			list_page(&borrower->classes.misfiled, entry, old->name);
	} else if (entry) {
		claim_end(borrower, entry, old->name);
		catalog_prune(&borrower->catalog, old->name);
	} else if (moved->slot != NO_SLOT) {
		peer_tell(borrower, peer, &peer->frees,
			  (struct page_ref){ old->name, moved->slot, 0 });
	}
}

/* Returns false if it must wait: for the lender to be told of the classes, or for its notices. */
static bool refile_batch(struct borrower *borrower, struct queue *queue)
{
	unsigned holder = ((struct page_ref *)queue_at(queue, 0))->flags;
	struct peer *peer = borrower->holders[holder].peer;
	bool able = peer && peer_answers(peer);
	if (able && peer->terms.turn != borrower->classes.turn)
		return false;
	struct page_ref refs[BATCH_PAGES], moved[BATCH_PAGES];
	unsigned count = take_batch(borrower, queue, holder, refs);
	if (!able)
		return true;

	struct rpc_call call = {
		.peer = peer->index,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_REFILE,
		.request = { .head = refs, .head_bytes = count * sizeof(*refs) },
		.reply = { .head = moved, .head_bytes = count * sizeof(*refs) },
	};
	pthread_mutex_unlock(&borrower->lock);
	int err = peer_call(borrower, &call, SECOND / 2);
	pthread_mutex_lock(&borrower->lock);
	if (err || call.reply.head_bytes != call.request.head_bytes) {
		peer_failed(borrower, peer, borrower->options.now());
		return true;
	}
	bool refused = false;
	for (unsigned i = 0; i < count && peer->holder == holder; i++) {
		take_new_slot(borrower, peer, &refs[i], &moved[i]);
		refused |= (moved[i].flags & REF_PACKING) && moved[i].slot == refs[i].slot;
	}
	if (refused)
		peer_exchange_by(borrower, peer, 0);
	return !refused;
}

static uint64_t refile(struct borrower *borrower, uint64_t now)
{
	struct classes *classes = &borrower->classes;
	struct queue *queue = classes->packed.length ? &classes->packed : &classes->misfiled;
	if (queue->length)
		return refile_batch(borrower, queue) ? now : now + RETRY_AFTER;
	if (!classes->moved_files.length)
		return NEVER;
	look_through_a_file(borrower);
	return now;
}

/* ---- Minimums ---- */

static void report_minimum(struct class_state *class, uint64_t now)
{
	char name[4 * sizeof(class->rule.name)];
	bool met = class->attainable == class->min_pages;
	class->unmet_since = met ? 0 : class->unmet_since ?: now;
	if (met == class->warned && (met || now >= class->unmet_since + UNMET_TOLERATED_FOR)) {
		class->warned = !met;
		text_escape(name, sizeof(name), class->rule.name);
		if (!met)
			log_warning("class %s: the pool can hold %" PRIu64
				    " MiB of its minimum of %" PRIu64
				    " MiB: lend more, or lower a minimum",
				    name, class->attainable * PAGE_BYTES / MIB,
				    (class->rule.min_bytes + MIB - 1) / MIB);
		else if (class->min_pages)
			log_info("class %s: the pool can hold its minimum again", name);
	}
}

uint64_t classes_tend(struct borrower *borrower, uint64_t now)
{
	struct classes *classes = &borrower->classes;
	if (!classes->turn)
		return NEVER;
	if (now >= classes->reported_at + SECOND / 2) {
		classes->reported_at = now;
		classes_weigh_minimums(borrower);
		for (unsigned i = 0; i < CLASSES_MAX; i++)
			report_minimum(&classes->all[i], now);
	}
	uint64_t due = trim(borrower, now);
	return due == NEVER ? refile(borrower, now) : due;
}

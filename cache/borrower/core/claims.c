#include "cache/borrower/core/state.h"

enum { TIDIED_AT_ONCE = 32 };

unsigned tenancy_begin(struct claims *claims, struct peer *peer)
{
	for (unsigned i = 1; i < TENANCIES_MAX; i++) {
		if (!claims->tenancies[i].peer && !claims->tenancies[i].pages) {
			claims->tenancies[i] = (struct tenancy){ .peer = peer };
			return i;
		}
	}
	return 0;
}

/* Claims that were waiting to be freed are counted as stale already. */
void tenancy_end(struct claims *claims, unsigned number)
{
	struct tenancy *tenancy = &claims->tenancies[number];
	claims->stale += tenancy->pages - tenancy->unfreed;
	tenancy->peer = NULL;
}

uint64_t claims_at(const struct borrower *borrower, const struct peer *peer)
{
	return borrower->claims.tenancies[peer->tenancy].pages;
}

struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry)
{
	return entry && entry->known ? borrower->claims.tenancies[entry->tenancy].peer : NULL;
}

void claim_make(struct borrower *borrower, struct entry *entry, uint64_t name, struct peer *peer,
		uint32_t slot)
{
	assert(entry->known && !entry->tenancy && peer->tenancy);
	entry->tenancy = peer->tenancy;
	entry->slot = slot;
	borrower->claims.tenancies[peer->tenancy].pages++;
	class_count_claim(borrower, name, 1);
}

/* The entry's hash no longer holds. A claim that it has is stale until it is ended. */
static void claim_outdate(struct borrower *borrower, struct entry *entry)
{
	if (claim_peer(borrower, entry)) {
		borrower->claims.tenancies[entry->tenancy].unfreed++;
		borrower->claims.stale++;
	}
	entry->known = false;
}

void claim_end(struct borrower *borrower, struct entry *entry, uint64_t name)
{
	struct tenancy *tenancy = &borrower->claims.tenancies[entry->tenancy];
	if (!claim_peer(borrower, entry)) {
		borrower->claims.stale--;
		tenancy->unfreed -= tenancy->peer != NULL;
	}
	tenancy->pages--;
	class_count_claim(borrower, name, -1);
	entry->tenancy = 0;
	entry->slot = 0;
}

bool claim_release(struct borrower *borrower, struct entry *entry, uint64_t name, bool insist)
{
	if (!entry->tenancy)
		return true;
	struct peer *peer = borrower->claims.tenancies[entry->tenancy].peer;
	struct page_ref ref = { .name = name, .slot = entry->slot };
	if (peer && !peer_tell(borrower, peer, &peer->frees, ref) && peer_answers(peer) &&
	    !insist) {
		borrower->claims.frees_full = true;
		return false;
	}
	claim_end(borrower, entry, name);
	return true;
}

struct entry *claim_find(const struct borrower *borrower, const struct peer *peer,
			 const struct page_ref *ref)
{
	struct entry *entry = catalog_find(&borrower->catalog, ref->name);
	if (!entry || !entry->tenancy || entry->tenancy != peer->tenancy ||
	    entry->slot != ref->slot)
		return NULL;
	return entry;
}

void entry_set_hash(struct borrower *borrower, struct entry *entry, uint64_t name, uint64_t hash)
{
	if (entry->known && entry->hash == hash)
		return;
	claim_outdate(borrower, entry);
	claim_release(borrower, entry, name, true);
	entry->sending = false;
	entry->hash = hash;
	entry->known = true;
}

void entry_forget(void *context, struct entry *entry, uint64_t name)
{
	struct borrower *borrower = context;
	claim_outdate(borrower, entry);
	entry->sending = false;
	if (!claim_release(borrower, entry, name, false))
		borrower_wake(borrower, DUTY_MAINTAIN);
}

void entry_abandon(void *borrower, struct entry *entry, uint64_t name)
{
	entry_forget(borrower, entry, name);
	entry_unqueue(borrower, entry, name);
}

void entries_visit(struct borrower *borrower, struct cached_file *file, uint64_t first,
		   uint64_t end, entry_visitor *visit, void *context)
{
	while (first < end) {
		pthread_mutex_lock(&borrower->lock);
		first = catalog_visit(&borrower->catalog, file, first, end, visit, context);
		pthread_mutex_unlock(&borrower->lock);
	}
}

static void release_if_unwanted(void *borrower, struct entry *entry, uint64_t name)
{
	if (entry->tenancy &&
	    (!claim_peer(borrower, entry) || class_excess(borrower, class_of_page(borrower, name))))
		claim_release(borrower, entry, name, false);
}

uint64_t claims_tidy(struct borrower *borrower, uint64_t now)
{
	struct catalog *catalog = &borrower->catalog;
	struct claims *claims = &borrower->claims;
	claims->frees_full = false;
	for (unsigned i = 0; i < TIDIED_AT_ONCE && !claims->frees_full; i++) {
		bool full = catalog->bytes > catalog->byte_limit - catalog->byte_limit / 16;
		if (full && !claims->stale)
			catalog_visit_some(catalog, class_abandon, borrower);
		else if (claims->stale || classes_have_excess(borrower))
			catalog_visit_some(catalog, release_if_unwanted, borrower);
		else
			return NEVER;
	}
	return claims->frees_full ? now + RETRY_AFTER : now;
}

#include "cache/borrower/core/state.h"

enum { TIDIED_AT_ONCE = 32 };

unsigned tenancy_begin(struct claims *claims, struct peer *peer)
{
	for (unsigned i = 1; i < TENANCIES_MAX; i++) {
		if (!claims->peers[i] && !claims->tenancies[i].pages &&
		    !claims->tenancies[i].pins) {
			claims->peers[i] = peer;
			claims->end = (unsigned)max_u64(claims->end, i + 1);
			return i;
		}
	}
	return 0;
}

void tenancy_end(struct claims *claims, unsigned number)
{
	claims->peers[number] = NULL;
}

uint64_t claims_stale(const struct claims *claims)
{
	uint64_t stale = 0;
	for (unsigned i = 1; i < claims->end; i++)
		stale += claims->peers[i] ? claims->tenancies[i].unfreed
					  : claims->tenancies[i].pages;
	return stale;
}

uint64_t claims_at(const struct borrower *borrower, const struct peer *peer)
{
	return borrower->claims.tenancies[peer->tenancy].pages;
}

struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry)
{
	return entry && entry->known ? borrower->claims.peers[entry->tenancy] : NULL;
}

bool claim_make(struct borrower *borrower, struct cached_file *file, struct entry *entry,
		unsigned tenancy, uint32_t slot)
{
	assert(entry->known && !entry->tenancy && tenancy);
	if (!class_add_claim(borrower, file))
		return false;
	entry->tenancy = tenancy;
	entry->slot = slot;
	borrower->claims.tenancies[tenancy].pages++;
	return true;
}

/* The entry's hash no longer holds. A claim that it has is stale until it is ended. */
static void claim_outdate(struct borrower *borrower, struct entry *entry)
{
	if (entry->known && entry->tenancy)
		borrower->claims.tenancies[entry->tenancy].unfreed++;
	entry->known = false;
}

void claim_end(struct borrower *borrower, struct entry *entry, uint64_t name)
{
	struct tenancy *tenancy = &borrower->claims.tenancies[entry->tenancy];
	if (!entry->known)
		tenancy->unfreed--;
	tenancy->pages--;
	class_remove_claim(borrower, catalog_file_of(catalog_of(borrower, name), name));
	entry->tenancy = 0;
	entry->slot = 0;
}

bool claim_release(struct borrower *borrower, struct entry *entry, uint64_t name, bool insist)
{
	if (!entry->tenancy)
		return true;
	struct peer *peer = borrower->claims.peers[entry->tenancy];
	if (peer && !peer_free(borrower, peer, name, entry->slot) && !peer->deaf && !insist) {
		borrower->claims.frees_full = true;
		return false;
	}
	claim_end(borrower, entry, name);
	return true;
}

struct entry *claim_find(const struct borrower *borrower, const struct peer *peer,
			 const struct page_ref *ref)
{
	struct entry *entry = catalog_find(catalog_of(borrower, ref->name), ref->name);
	if (!entry || borrower->claims.peers[entry->tenancy] != peer || entry->slot != ref->slot)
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
		struct catalog *catalog = catalog_lock_file(borrower, file);
		first = catalog_visit(catalog, file, first, end, visit, context);
		catalog_unlock(catalog);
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
	const struct catalog_budget *budget = &borrower->shards.budget;
	struct claims *claims = &borrower->claims;
	claims->frees_full = false;
	for (unsigned i = 0; i < TIDIED_AT_ONCE && !claims->frees_full; i++) {
		bool full = budget->bytes > budget->byte_limit - budget->byte_limit / 16;
		bool stale = claims_stale(claims);
		if (!full && !stale && !classes_have_excess(borrower))
			return NEVER;
		struct catalog *catalog =
			shard_lock(shards_draw(&borrower->shards, &claims->random));
		if (full && !stale)
			catalog_visit_some(catalog,
					   classes_can_spare_minimums(borrower) ? class_abandon
										: entry_abandon,
					   borrower);
		else
			catalog_visit_some(catalog, release_if_unwanted, borrower);
		catalog_unlock(catalog);
	}
	return claims->frees_full ? now + RETRY_AFTER : now;
}

/* cache/borrower/core/claims.h: which lender's slot holds a private page. A catalog entry makes its
 * claim on a tenancy, so that a lender's restart voids all of its entries in one step. */
#pragma once

#include "cache/borrower/core/catalog.h"

struct peer;

struct claims {
	struct tenancy {
		struct peer *peer; /* NULL once it has ended */
		uint64_t pages;	   /* the entries that name it */
		uint64_t unfreed;  /* those of them whose page has changed */
	} tenancies[TENANCIES_MAX];
	uint64_t stale; /* entries whose slot is void, or has yet to be freed */
	bool frees_full;
};

unsigned tenancy_begin(struct claims *claims, struct peer *peer); /* its number; 0 without room */
void tenancy_end(struct claims *claims, unsigned number);

uint64_t claims_at(const struct borrower *borrower, const struct peer *peer);

/* The peer that has the entry's present bytes, or NULL. Accepts a NULL entry. */
struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry);
void claim_make(struct borrower *borrower, struct entry *entry, uint64_t name, struct peer *peer,
		uint32_t slot);

/* Ends a claim on a slot that its lender no longer has. */
void claim_end(struct borrower *borrower, struct entry *entry, uint64_t name);

/* Ends a claim and has its slot freed. If that must wait it returns false, unless `insist`, which
 * leaves the slot to the lender's replacement policy. */
bool claim_release(struct borrower *borrower, struct entry *entry, uint64_t name, bool insist);

/* The entry that claims this slot of this peer's, or NULL. */
struct entry *claim_find(const struct borrower *borrower, const struct peer *peer,
			 const struct page_ref *ref);

/* Gives the entry the hash of the file's present bytes, and ends its claim on any others. */
void entry_set_hash(struct borrower *borrower, struct entry *entry, uint64_t name, uint64_t hash);

/* Two entry_visitors, for a page that has changed. The first leaves it its place in a fill order,
 * as the kernel keeps a page that is overwritten. The second leaves the entry no purpose, or none
 * but to have its slot freed. */
void entry_forget(void *context, struct entry *entry, uint64_t name);
void entry_abandon(void *borrower, struct entry *entry, uint64_t name);

/* Without the lock, which it takes for a few blocks at a time. The file must be attached. */
void entries_visit(struct borrower *borrower, struct cached_file *file, uint64_t first,
		   uint64_t end, entry_visitor *visit, void *context);

/* Frees stale slots, trims classes to their maximums, and keeps room in the catalog. Returns when
 * it is next due. */
uint64_t claims_tidy(struct borrower *borrower, uint64_t now);

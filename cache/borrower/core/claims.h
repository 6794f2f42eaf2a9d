/* cache/borrower/core/claims.h: which lender's slot holds a private page. A catalog entry makes its
 * claim on a tenancy, so that a lender's restart voids all of its entries in one step. Tenancies
 * begin and end under the borrower's lock, and claims under their shard's alone. */
#pragma once

#include "cache/borrower/core/catalog.h"

struct peer;

struct claims {
	struct peer *_Atomic peers[TENANCIES_MAX]; /* by tenancy; NULL once it has ended */
	struct tenancy {
		_Atomic uint64_t pages;	  /* the entries that name it */
		_Atomic uint64_t unfreed; /* those of them whose page has changed */
		unsigned pins;		  /* exchanges that may yet make claims on it */
	} tenancies[TENANCIES_MAX];
	atomic_uint end; /* no tenancy has had this number, or a higher */
	atomic_bool frees_full;
	uint64_t random; /* the maintenance thread's */
};

unsigned tenancy_begin(struct claims *claims, struct peer *peer); /* its number; 0 without room */
void tenancy_end(struct claims *claims, unsigned number);

uint64_t claims_at(const struct borrower *borrower, const struct peer *peer);

/* With or without the lock. Entries whose slot is void, or has yet to be freed. */
uint64_t claims_stale(const struct claims *claims);

/* ---- With the lock of the entry's shard ---- */

/* The peer that has the entry's present bytes, or NULL. Accepts a NULL entry. */
struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry);

/* The tenancy must be pinned. False if the file's class is at its maximum. */
bool claim_make(struct borrower *borrower, struct cached_file *file, struct entry *entry,
		unsigned tenancy, uint32_t slot);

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

/* ---- With no lock ---- */

/* It locks the shard for a few blocks at a time. The file must be attached. */
void entries_visit(struct borrower *borrower, struct cached_file *file, uint64_t first,
		   uint64_t end, entry_visitor *visit, void *context);

/* Frees stale slots, trims classes to their maximums, and keeps room in the catalog. Returns when
 * it is next due. */
uint64_t claims_tidy(struct borrower *borrower, uint64_t now);

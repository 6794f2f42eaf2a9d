/* cache/lender/state.h: what the parts of the lender share.
 *
 *	lender.c		life and reports
 *	lender_tend.c		following the budget, and other work that is done in steps
 *	lender_tenants.c	who it holds pages for
 *	lender_plan.c		the share that each tenant is to have
 *	lender_share.c		which tenant gets a chunk, and which gives one up
 *	lender_pages.c		storing, reading and freeing one page
 *	lender_drain.c		asking for every page to be moved
 *	lender_serve.c		answering messages
 *	lender_terms.c		answering those about classes and curves
 *	lender_curves.c		the miss-ratio curves of volumes
 *	lender_copies.c		what this node's mounts keep of volumes in the page cache */
#pragma once

#include "cache/lender/lender.h"
#include "cache/lender/tenant.h"

enum { MESSAGE_VOLUME_FIRST = 5, MESSAGE_VOLUME_LAST = 15 };

/* One request being answered. */
struct request_ctx {
	struct lender *lender;
	struct account *account;
	const struct rpc_client *client;
	uint64_t now;
	const struct tenant *cannot_grow; /* it has tried during this visit */
};

/* Keeps the names of shared volumes' pages. It is called with the lock held. */
struct volume_keeper {
	int (*serve)(void *self, struct request_ctx *ctx, uint16_t type,
		     const struct rpc_message *request, struct rpc_message *reply);
	void (*destroy)(void *self);   /* after every slot has been freed */
	struct tenant_watcher watcher; /* its `self` is the one for all of these */
};

struct lender {
	struct lender_options options;
	struct event wakeup;

	pthread_mutex_t lock; /* for all that follows; none nests inside it */
	struct arena arena;
	uint64_t budget_bytes, grace_ns;
	bool draining; /* it takes no pages */
	uint64_t random;
	struct table accounts_by_id, tenants_by_volume;
	struct list accounts, tenants;
	struct account departed;
	uint32_t made_lazy;	     /* the chunks from here on are yet to be made lazy */
	struct volume_keeper keeper; /* all zeros if there is none */
	struct list leaving;	     /* chunks under notice, oldest first */
	uint32_t leaving_count;
	struct list read;      /* lazy chunks that were read since they were last advised */
	uint32_t equal_chunks; /* the share of a tenant that the last plan did not know */
	uint64_t requests, requests_when_tidied; /* hits and offers */
	double regret;				 /* the hits of a struct regret */
	uint64_t plan_at, tidied_at, wanted_until;

	struct list mounts; /* of this node, that have told of their copies */
	struct copies_allowance allowances[ALLOWANCES_MAX];
	unsigned allowance_count;
};

/* All of these are called with the lock held, unless they say otherwise. */

/* ---- lender.c ---- */

uint32_t lender_budget_chunks(const struct lender *lender);
void lender_drop_chunk(struct lender *lender, struct chunk *chunk);
void lender_give_notice(struct lender *lender, struct chunk *chunk, uint64_t leaves_at,
			uint32_t flags);

/* In pages, as in struct exchange_reply. */
uint64_t lender_capacity(const struct lender *lender);

/* ---- lender_tend.c ---- */

/* Lets go of the lock, and then returns the memory of a few retired chunks. */
void lender_unlock(struct lender *lender);

/* ---- lender_tenants.c ----
 * The first three make what they do not find, and return NULL if there are too many. A tenant may
 * go once the lock is let go, unless it has pages. */

struct account *lender_account(struct lender *lender, const struct rpc_client *client);
struct tenant *lender_tenant(struct lender *lender, struct account *account, unsigned class);

/* A volume's tenant outlives any borrower. `terms` name its class, and replace those that it had.
 */
struct tenant *lender_volume_tenant(struct lender *lender, uint64_t volume,
				    const struct class_quota *quota);

struct tenant *lender_find_volume_tenant(const struct lender *lender, uint64_t volume,
					 uint32_t key);

uint64_t lender_volume_pages(const struct lender *lender, uint64_t volume);

/* Voids the account's pages at once. lender_free_departed frees them, a chunk for each call, and
 * returns false once there is none. */
void lender_empty_account(struct lender *lender, struct account *account);
bool lender_free_departed(struct lender *lender);

void lender_expire_accounts(struct lender *lender, uint64_t now);
void lender_destroy_accounts(struct lender *lender); /* only before the arena is destroyed */

/* ---- lender_plan.c ---- */

void lender_plan(struct lender *lender, uint64_t now); /* unless the last one is recent */

/* ---- lender_share.c ---- */

/* Finds the tenant a chunk: an unused one, or one of a tenant with more than its share. */
bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now);

/* Has classes with quotas empty the chunks that they could do without. */
void lender_pack(struct lender *lender, uint64_t now);

/* Whether there is no unused chunk, but will be once the tenant is packed, which this starts. */
bool lender_awaits_packing(struct lender *lender, struct tenant *tenant, uint64_t now);

/* Who gives up a chunk when the lender needs one back. Some tenant must have one that stays. */
struct tenant *lender_next_to_shrink(const struct lender *lender, uint64_t now);

/* The pages that could be added without displacing the tenant's own. NULL is a new tenant. */
uint64_t lender_room(const struct lender *lender, const struct tenant *tenant, uint64_t now);

uint64_t lender_unassured(const struct lender *lender, uint64_t now); /* pages */

/* ---- lender_terms.c ---- */

/* Brings one volume's tenant a chunk nearer to its maximum; false if none is above it. */
bool lender_trim_a_volume(struct lender *lender);

int lender_serve_quota(struct request_ctx *ctx, const struct rpc_message *request,
		       struct rpc_message *reply);
int lender_serve_refile(struct request_ctx *ctx, const struct rpc_message *request,
			struct rpc_message *reply);

/* ---- lender_curves.c ---- */

/* A page of a volume's tenant has been asked for, or with REF_WARM or REF_MOVING only brought. */
void lender_note_use(const struct request_ctx *ctx, struct tenant *tenant, uint64_t name,
		     uint32_t ref_flags);

void lender_update_volume_curves(struct lender *lender,
				 uint64_t now); /* their curves, for the plan */
int lender_serve_curves(struct request_ctx *ctx, const struct rpc_message *request,
			struct rpc_message *reply);

/* ---- lender_copies.c ---- */

int lender_serve_copies(struct request_ctx *ctx, const struct rpc_message *request,
			struct rpc_message *reply);
void lender_expire_mounts(struct lender *lender, uint64_t now); /* those that have fallen silent */

/* ---- lender_pages.c ---- */

/* Whether the tenant has a free slot, or has now been given one. */
bool lender_find_room(struct request_ctx *ctx, struct tenant *tenant);

/* Offers a page, with the ref's name and flags. Returns its slot, or NO_SLOT if it is declined.
 * Other pages may be evicted, also of other tenants and also those that this visit has stored. */
uint32_t lender_store(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      const void *record);

/* The two halves of that, for a caller that may overrule the policy. The first gives the slot to
 * evict, or NO_SLOT, which with `full` is a refusal. */
uint32_t lender_offer(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      bool full);
uint32_t lender_accept(struct request_ctx *ctx, struct tenant *tenant, uint32_t victim,
		       uint64_t name, const void *record);

/* Ends a visit that stored these: the kernel may take lazy ones back. It may let go of the lock. */
void lender_advise_stored(struct lender *lender, const struct page_ref *stored, size_t count);

/* The chunk that holds the page, or NULL if the reference is stale or not the account's. With no
 * account, it finds the pages of volumes. */
struct chunk *lender_find(const struct lender *lender, const struct account *account,
			  const struct page_ref *ref);

/* Copies a record out, and counts a hit unless the ref is REF_MOVING. If the kernel has taken the
 * page back, it frees the slot and returns false. */
bool lender_read(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref,
		 void *out);

/* The same check, with no copy. */
bool lender_still_has(struct lender *lender, uint32_t slot);

void lender_hit(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref);
void lender_free(struct lender *lender, uint32_t slot);

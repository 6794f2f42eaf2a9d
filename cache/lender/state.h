/* cache/lender/state.h: what the lender's own files share. lender.h is what others use.
 * Threads: these are called with the lender's lock held, unless they say otherwise, and none of
 * them lets go of it. */
#pragma once

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "cache/lender/lender.h"
#include "cache/lender/tenant.h"
#include "cache/lender/transfer.h"

/* How long a borrower's want of room is remembered. */
#define WANTED_FOR (5 * SECOND)

struct lender {
	struct lender_options options;
	struct event wakeup;
	struct volume_curves *curves;

	/* Requests take this first, so only one at a time asks for the lock. That is fair, and if
	 * many slept on it, it would stand idle while each in turn was woken. */
	pthread_mutex_t turnstile;
	pthread_mutex_t lock; /* for all that follows; none nests inside it */
	struct arena arena;
	uint64_t budget_bytes, grace_ns;
	bool draining; /* it takes no pages */
	uint64_t random;
	struct table accounts_by_id, tenants_by_volume;
	struct list accounts, tenants;
	struct account departed;
	uint32_t made_lazy; /* the chunks from here on are yet to be made lazy */
	struct shared_index *shared;
	struct list leaving; /* chunks under notice, oldest first */
	uint32_t leaving_count;
	struct list read;      /* lazy chunks that were read or faulted in since last advised */
	uint32_t equal_chunks; /* the share of a tenant that the last plan did not know */
	uint64_t requests, requests_at_tick; /* hits and offers */
	double regret;			     /* the hits of a struct regret */
	uint64_t plan_at, ticked_at, wanted_until;

	/* Who was lately next to give up a chunk; NULL once any tenant has given one up. */
	struct tenant *giver;
	uint64_t giver_until;

	struct list mounts; /* of this node, that have told of their copies */
	struct copies_allowance allowances[ALLOWANCES_MAX];
	unsigned allowance_count;
};

/* One request being answered. */
struct request_ctx {
	struct lender *lender;
	struct account *account; /* found anew whenever the lock is taken */
	const struct rpc_client *client;
	const struct rpc_message *request;
	struct rpc_message *reply;
	uint64_t now;
	const struct tenant *cannot_grow; /* it has tried during this request */

	/* What waits until the lock is let go: pages to be written, the numbers of chunks to be
	 * registered for one-sided READ, and counts. */
	struct incoming_run incoming;
	uint32_t exposing[BATCH_PAGES], exposing_count;
	uint32_t served, stored, evicted;
};

/* Copies out a head of `fixed_bytes` and up to `most` entries. Returns their count, or -EBADMSG. */
static inline int request_parse(const struct request_ctx *ctx, void *out, size_t fixed_bytes,
				size_t entry_bytes, size_t most)
{
	size_t bytes = ctx->request->head_bytes, rest = bytes - fixed_bytes;
	if (bytes < fixed_bytes || rest % entry_bytes || rest / entry_bytes > most)
		return -EBADMSG;
	if (bytes)
		memcpy(out, ctx->request->head, bytes);
	return (int)(rest / entry_bytes);
}

/* The Nth page of the request's run, which has `count`. */
static inline struct sealed_page request_page(const struct request_ctx *ctx, size_t nth,
					      size_t count)
{
	const uint8_t *run = ctx->request->bulk;
	return (struct sealed_page){ run + run_bytes(nth, 0), run + run_bytes(count, nth) };
}

/* Adds to the reply's head. Returns 0, for a handler to return in turn. */
static inline int request_reply(struct request_ctx *ctx, const void *bytes, size_t size)
{
	memcpy((char *)ctx->reply->head + ctx->reply->head_bytes, bytes, size);
	ctx->reply->head_bytes += size;
	return 0;
}

/* ---- lender.c: its life, its size and its reports ---- */

uint32_t lender_budget_chunks(const struct lender *lender);
bool lender_is_full(const struct lender *lender);      /* the budget allows no further chunk */
uint64_t lender_capacity(const struct lender *lender); /* in pages; 0 while it drains */
void lender_drop_chunk(struct lender *lender, struct chunk *chunk);
void lender_give_notice(struct lender *lender, struct chunk *chunk, uint64_t leaves_at,
			uint32_t flags);

/* ---- serve.c ---- */

/* Takes the lock, and finds the account. Without one it lets go again, and returns false. */
bool request_lock(struct request_ctx *ctx);
void request_unlock(struct request_ctx *ctx); /* and writes the pages that were given slots */

/* ---- maintenance.c ---- */

/* Returns the memory of a few retired chunks to the kernel. Call it without the lock, after holding
 * any slot: that may have been all that kept one back. */
void lender_return_chunks(struct lender *lender);

/* ---- accounts.c ----
 * The first three make what they do not find, and return NULL if there are too many. An account or
 * a tenant may go once the lock is let go. */

struct account *lender_account(struct lender *lender, const struct rpc_client *client);
struct tenant *lender_tenant(struct lender *lender, struct account *account, unsigned class);

/* A volume's tenant outlives any borrower. `quota` names its class, and replaces its last one. */
struct tenant *lender_volume_tenant(struct lender *lender, uint64_t volume,
				    const struct class_quota *quota);

struct tenant *lender_find_volume_tenant(const struct lender *lender, uint64_t volume,
					 uint32_t key);

uint64_t lender_volume_pages(const struct lender *lender, uint64_t volume);

/* Voids the account's pages at once. lender_free_departed frees them, a chunk for each call, and
 * returns false once there is none. */
void lender_empty_account(struct lender *lender, struct account *account);
bool lender_free_departed(struct lender *lender);

void lender_expire_accounts(struct lender *lender, uint64_t now); /* and volumes' empty tenants */
void lender_destroy_accounts(struct lender *lender); /* only before the arena is destroyed */

/* ---- plan.c and share.c ---- */

void lender_plan(struct lender *lender, uint64_t now); /* unless the last one is recent */

/* Finds the tenant a chunk: an unused one, or one of a tenant with more than its share. */
bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now);

/* Has classes with quotas empty the chunks that they could do without. */
void lender_pack(struct lender *lender, uint64_t now);

/* Whether there is no unused chunk, but will be once the tenant is packed, which this starts. */
bool lender_awaits_packing(struct lender *lender, struct tenant *tenant, uint64_t now);

/* Who is to give up a chunk, for `taker` or with NULL for the kernel. NULL if no other has one. */
struct tenant *lender_next_to_give(const struct lender *lender, const struct tenant *taker,
				   uint64_t now);

/* The pages that could be added without displacing the tenant's own. NULL is a new tenant. */
uint64_t lender_room(struct lender *lender, const struct tenant *tenant, uint64_t now);

uint64_t lender_unassured(const struct lender *lender, uint64_t now); /* pages */

/* ---- quota.c ---- */

/* Brings one volume's tenant a chunk nearer to its maximum; false if none is above it. */
bool lender_trim_a_volume(struct lender *lender);

int lender_serve_quota(struct request_ctx *ctx);
int lender_serve_refile(struct request_ctx *ctx); /* without the lock */

/* ---- pages.c ---- */

/* Whether the tenant has a free slot, or has now been given one. */
bool lender_find_room(struct request_ctx *ctx, struct tenant *tenant);

/* Offers a page, with the ref's name and flags. Returns its slot, or NO_SLOT if it is declined.
 * Other pages may be evicted, also of other tenants and also those that this request has stored. */
uint32_t lender_store(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      struct sealed_page sealed);

/* The two halves of that, for a caller that may overrule the policy. The first gives the slot to
 * evict, or NO_SLOT, which with `full` is a refusal. The second gives NO_SLOT if the victim is
 * held. */
uint32_t lender_offer(struct request_ctx *ctx, struct tenant *tenant, const struct page_ref *ref,
		      bool full);
uint32_t lender_accept(struct request_ctx *ctx, struct tenant *tenant, uint32_t victim,
		       uint64_t name, struct sealed_page sealed);

/* The chunk that holds the page, or NULL if the reference is stale or not the account's. With no
 * account, it finds the pages of volumes. */
struct chunk *lender_find(const struct lender *lender, const struct account *account,
			  const struct page_ref *ref);

/* As lender_find, for page `i` of those held. If the kernel has taken it back, it frees the slot.
 * Otherwise it marks the page as found, and counts a hit unless the ref is REF_MOVING. */
struct chunk *lender_read(struct request_ctx *ctx, const struct account *account,
			  const struct page_ref *ref, struct outgoing_run *out, unsigned i);

/* The same check of a slot that is in use, but not held. */
bool lender_still_has(struct lender *lender, uint32_t slot);

void lender_hit(struct request_ctx *ctx, struct chunk *chunk, const struct page_ref *ref);
void lender_free(struct lender *lender, uint32_t slot);

/* ---- volume/serve.c and volume/copies.c ---- */

int lender_serve_status(struct request_ctx *ctx);
int lender_serve_shared_get(struct request_ctx *ctx); /* without the lock */
int lender_serve_shared_put(struct request_ctx *ctx); /* without the lock */
int lender_serve_survey(struct request_ctx *ctx);
int lender_serve_copies(struct request_ctx *ctx);

void lender_expire_mounts(struct lender *lender, uint64_t now); /* those that have fallen silent */

/* cache/lender_state.h: what the lender's two halves share. lender.c shares memory out among the
 * tenants and gives it back; lender_serve.c answers their messages. */
#pragma once

#include "cache/lender.h"
#include "cache/tenant.h"

struct lender {
	struct lender_options options;

	pthread_mutex_t lock; /* for all that follows; only the network's own nest inside it */
	struct arena arena;
	uint64_t budget_bytes;
	uint64_t random;
	struct table tenants_by_id;
	struct list tenants;
	struct list leaving; /* chunks under notice, oldest first */
	uint32_t leaving_count;
	struct list read; /* lazy chunks that were read since they were last advised */
	uint64_t tidy_at, wanted_until;
};

/* All of these are called with the lock held. */

/* The client's tenant, made if need be; NULL if there are too many. */
struct tenant *lender_tenant(struct lender *lender, const struct rpc_client *client);
void lender_empty_tenant(struct lender *lender, struct tenant *tenant);

/* Finds the tenant a chunk: an unused one, or one of a tenant with more than its share. */
bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now);
void lender_drop_chunk(struct lender *lender, struct chunk *chunk);

/* In pages, as in struct exchange_reply. */
uint64_t lender_capacity(const struct lender *lender);
uint64_t lender_room(const struct lender *lender, const struct tenant *tenant, uint64_t now);

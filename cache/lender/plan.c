/* Works out the share that each tenant is to have. share.c moves the chunks. */
#include "cache/lender/state.h"

#include <math.h>
#include <stdlib.h>

#include "cache/policy/partition.h"

/* A borrower's floor is this fraction of an equal share. */
#define FLOOR (1.0 / 8)
#define GROWING_FOR (10 * SECOND)
/* The lock is held meanwhile, so a lender with many tenants plans less often. */
#define PAUSE_PER_TENANT (20 * MILLISECOND)

struct share_plan {
	struct lender *lender;
	uint64_t now;
	double chunks, capacity; /* of the lender, the second in pages */
	double left;		 /* the fraction that is not yet given */
	struct bid *bids;
	struct tenant **bidders;
	unsigned bid_count;
};

static bool is_growing(const struct tenant *tenant, uint64_t now)
{
	return tenant->short_at && now < tenant->short_at + GROWING_FOR;
}

static bool takes_part(const struct tenant *tenant, uint64_t now)
{
	return tenant_has_claim(tenant, now) && (tenant->chunk_count || is_growing(tenant, now));
}

/* A borrower counts as one however many classes it has, and so does each class of a volume. */
static double part_of_a_borrower(const struct tenant *tenant, uint64_t now)
{
	unsigned classes = 0;
	for (unsigned i = 0; tenant->account && i < CLASSES_MAX; i++)
		classes +=
			tenant->account->tenants[i] && takes_part(tenant->account->tenants[i], now);
	return classes ? 1.0 / classes : 1;
}

static void add_bid(struct share_plan *plan, struct tenant *tenant, double least, double most)
{
	struct bid *bid = &plan->bids[plan->bid_count];
	plan->bidders[plan->bid_count++] = tenant;
	*bid = (struct bid){ .weight = utility_rate(&tenant->utility),
			     .reads = utility_reads(&tenant->utility),
			     .misses = utility_miss_rate(&tenant->utility),
			     .idle = tenant->idle,
			     .faster = tenant->faster,
			     .least = least,
			     .most = most,
			     .share = tenant->share ?: tenant->chunk_count / plan->chunks };
	for (unsigned i = 0; i < CURVE_POINTS; i++)
		bid->hits[i] = (float)utility_hit_ratio(&tenant->utility,
							curve_fraction(i) * plan->capacity);
}

/* A tenant with no curve is due an equal share. What it shows no sign of using is bid for. */
static void admit(struct share_plan *plan, struct tenant *tenant, double equal_share)
{
	double fair = equal_share * part_of_a_borrower(tenant, plan->now);
	double slots = plan->lender->arena.chunk_slots;
	double most = fmin(ceil((double)tenant->max_pages / slots) / plan->chunks, 1);
	double assured = tenant_assured_chunks(tenant, plan->now) / plan->chunks;
	tenant->floor_chunks =
		(uint32_t)fmin(ceil(FLOOR * fair * plan->chunks), floor(fair * plan->chunks));
	if (utility_is_known(&tenant->utility, (uint64_t)plan->capacity,
			     (struct lender_time){ plan->now, plan->lender->requests })) {
		double least = fmax(tenant->floor_chunks / plan->chunks, assured);
		add_bid(plan, tenant, fmin(least, most), most);
		return;
	}
	tenant->share = fmin(fmax(fair, assured), most);
	tenant->target_chunks = (uint32_t)lround(tenant->share * plan->chunks);
	plan->left -= is_growing(tenant, plan->now)
			      ? tenant->share
			      : fmin(tenant->share, tenant->chunk_count / plan->chunks);
}

/* Rounds the running total, so that the targets add up. */
static void award(struct share_plan *plan)
{
	double total = 0;
	for (unsigned i = 0; i < plan->bid_count; i++) {
		struct tenant *tenant = plan->bidders[i];
		long before = lround(total * plan->chunks);
		tenant->faster = plan->bids[i].faster;
		total += tenant->share = plan->bids[i].share;
		tenant->target_chunks = (uint32_t)(lround(total * plan->chunks) - before);
	}
}

/* Tenants may share a disk, so their misses are compared only since the last one began to read. */
static void notice_new_readers(struct share_plan *plan)
{
	bool arrival = false;
	list_for_each (at, &plan->lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		bool was_reading = tenant->planned && !tenant->idle;
		tenant->planned = takes_part(tenant, plan->now);
		tenant->idle = utility_is_idle(&tenant->utility);
		arrival |= tenant->planned && !tenant->idle && !was_reading;
	}
	if (!arrival)
		return;
	list_for_each (at, &plan->lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		utility_forget_misses(&tenant->utility);
		tenant->faster = false;
	}
}

static void make_plan(struct share_plan *plan, double borrowers)
{
	plan->lender->equal_chunks = (uint32_t)lround(plan->chunks / borrowers);
	notice_new_readers(plan);
	list_for_each (at, &plan->lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (tenant->planned)
			admit(plan, tenant, 1 / borrowers);
	}
	struct regret regret = { .hits = plan->lender->regret,
				 .seconds = (double)(plan->lender->plan_at - plan->now) / SECOND,
				 .capacity = plan->capacity };
	partition(plan->bids, plan->bid_count, plan->left, &regret);
	plan->lender->regret = regret.hits;
	award(plan);
}

void lender_plan(struct lender *lender, uint64_t now)
{
	if (now < lender->plan_at)
		return;
	unsigned count = 0;
	double borrowers = 0;
	list_for_each (at, &lender->tenants) {
		const struct tenant *tenant = container_of(at, struct tenant, link);
		if (takes_part(tenant, now)) {
			count++;
			borrowers += part_of_a_borrower(tenant, now);
		}
	}
	lender->plan_at = now + max_u64(SECOND / 2, count * PAUSE_PER_TENANT);
	if (!count || !lender_capacity(lender))
		return;

	struct share_plan plan = { .lender = lender,
				   .now = now,
				   .chunks = lender_budget_chunks(lender),
				   .capacity = (double)lender_capacity(lender),
				   .left = 1,
				   .bids = calloc(count, sizeof(struct bid)),
				   .bidders = calloc(count, sizeof(struct tenant *)) };
	if (plan.bids && plan.bidders)
		make_plan(&plan, borrowers);
	free(plan.bids);
	free(plan.bidders);
}

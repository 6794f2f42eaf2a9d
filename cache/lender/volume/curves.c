/* No node sees all the reads of a volume, but each home sees all the reads of its own extents, and
 * hashing makes those a fair sample. So a volume's curves are kept here, one for each class. A read
 * is seen as a hit, or as the put that follows a miss. */
#include "cache/lender/state.h"

#include <math.h>

#include "cache/mrc/sample.h"
#include "cache/wire/volume_messages.h"

void lender_note_use(const struct request_ctx *ctx, struct tenant *tenant, uint64_t name,
		     uint32_t ref_flags)
{
	tenant->mrc = tenant->mrc ?: mrc_online_create(tenant->policy, ctx->now);
	if (!tenant->mrc)
		return;
	const struct page_use use = { .offer = ref_flags & REF_STREAM ? OFFER_STREAM : OFFER_PAGE,
				      .write = ref_flags & (REF_WARM | REF_MOVING) };
	uint64_t hash = sample_hash(name);
	if (hash <= mrc_online_limit(tenant->mrc))
		mrc_online_use(tenant->mrc, hash, &use);
	mrc_online_count(tenant->mrc, !use.write, ctx->now);
	tenant->unstated_reads += !use.write;
}

void lender_update_volume_curves(struct lender *lender, uint64_t now)
{
	uint64_t capacity = lender_capacity(lender);
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (!tenant->mrc || !tenant->unstated_reads)
			continue;
		struct curve curve;
		mrc_online_curve(tenant->mrc, now, &curve);
		struct hit_curve hits = hit_curve_of(&curve, (uint32_t)capacity, (double)capacity);
		utility_take_statement(&tenant->utility, &hits, tenant->unstated_reads,
				       tenant->pages);
		tenant->unstated_reads = 0;
	}
}

static struct home_curve describe(const struct mrc_online *mrc, uint64_t now)
{
	struct curve curve;
	mrc_online_curve(mrc, now, &curve);
	struct home_curve out = { .working_set = curve.working_set,
				  .reads = curve.reads,
				  .recent_reads = curve.recent_reads,
				  .reads_per_second = (uint32_t)lround(curve.reads_per_second),
				  .count = curve.count };
	for (unsigned i = 0; i < curve.count; i++) {
		out.pages[i] = curve.points[i].pages;
		out.misses[i] = (uint16_t)lround(curve.points[i].miss_ratio * UINT16_MAX);
	}
	return out;
}

int lender_serve_curves(struct request_ctx *ctx)
{
	struct curves_request asked;
	if (request_parse(ctx, &asked, sizeof(asked), 1, 0))
		return -EBADMSG;
	struct table_item *item = table_find(&ctx->lender->tenants_by_volume, asked.volume);
	for (size_t count = 0; item && count < CLASSES_MAX; item = table_find_next(item)) {
		struct tenant *tenant = container_of(item, struct tenant, by_volume);
		if (!tenant->mrc ||
		    (asked.flags & CURVES_OF_ONE_CLASS && tenant->class_key != asked.class_key))
			continue;
		if (asked.flags & CURVES_RESET) {
			tenant_forget_curve(tenant);
			continue;
		}
		struct home_curve curve = describe(tenant->mrc, ctx->now);
		request_reply(ctx, &curve, sizeof(curve));
		count++;
	}
	return 0;
}

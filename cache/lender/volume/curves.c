#include "cache/lender/volume/curves.h"

#include <math.h>
#include <stdlib.h>

#include "cache/mrc/mrc_online.h"
#include "cache/mrc/sample.h"
#include "cache/wire/volume_messages.h"

struct volume_curves {
	pthread_mutex_t lock;
	struct table by_volume;
	struct list all;
};

struct volume_curve {
	struct table_item by_volume;
	struct list link;
	uint64_t volume;
	uint32_t class_key;
	enum replace_policy policy;
	uint32_t unstated_reads; /* those that its tenant has yet to be told of */
	struct mrc_online *mrc;
};

int volume_curves_create(struct lender *lender)
{
	struct volume_curves *curves = lender->curves = calloc(1, sizeof(*curves));
	if (!curves)
		return -ENOMEM;
	thread_init_lock(&curves->lock);
	list_init(&curves->all);
	return table_init(&curves->by_volume);
}

static void forget(struct volume_curves *curves, struct volume_curve *curve)
{
	table_remove(&curves->by_volume, &curve->by_volume);
	list_remove(&curve->link);
	mrc_online_destroy(curve->mrc);
	free(curve);
}

void volume_curves_destroy(struct volume_curves *curves)
{
	if (!curves)
		return;
	list_for_each (at, &curves->all)
		forget(curves, container_of(at, struct volume_curve, link));
	table_destroy(&curves->by_volume);
	pthread_mutex_destroy(&curves->lock);
	free(curves);
}

/* A new policy starts a new curve. NULL without memory. */
static struct volume_curve *curve_for(struct volume_curves *curves, const struct volume_use *use,
				      uint64_t now)
{
	for (struct table_item *item = table_find(&curves->by_volume, use->volume); item;
	     item = table_find_next(item)) {
		struct volume_curve *curve = container_of(item, struct volume_curve, by_volume);
		if (curve->class_key != use->class_key)
			continue;
		if (curve->policy == use->policy)
			return curve;
		forget(curves, curve);
		break;
	}
	struct volume_curve *curve = malloc(sizeof(*curve));
	struct mrc_online *mrc = curve ? mrc_online_create(use->policy, now) : NULL;
	if (!mrc) {
		free(curve);
		return NULL;
	}
	*curve = (struct volume_curve){ .volume = use->volume,
					.class_key = use->class_key,
					.policy = use->policy,
					.mrc = mrc };
	table_insert(&curves->by_volume, &curve->by_volume, curve->volume);
	list_append(&curves->all, &curve->link);
	return curve;
}

static void note_use(struct volume_curve *curve, uint64_t hash, uint32_t ref_flags, uint64_t now)
{
	const struct page_use use = { .offer = ref_flags & REF_STREAM ? OFFER_STREAM : OFFER_PAGE,
				      .write = ref_flags & (REF_WARM | REF_MOVING) };
	if (hash <= mrc_online_limit(curve->mrc))
		mrc_online_use(curve->mrc, hash, &use);
	mrc_online_count(curve->mrc, !use.write, now);
	curve->unstated_reads += !use.write;
}

void volume_curves_note(struct volume_curves *curves, const struct volume_uses *uses, uint64_t now)
{
	if (!uses->count)
		return;
	uint64_t hashes[BATCH_PAGES];
	for (unsigned i = 0; i < uses->count; i++)
		hashes[i] = sample_hash(uses->at[i].name);

	pthread_mutex_lock(&curves->lock);
	struct volume_curve *curve = NULL;
	for (unsigned i = 0; i < uses->count; i++) {
		const struct volume_use *use = &uses->at[i];
		if (!curve || curve->volume != use->volume || curve->class_key != use->class_key)
			curve = curve_for(curves, use, now);
		if (curve)
			note_use(curve, hashes[i], use->ref_flags, now);
	}
	pthread_mutex_unlock(&curves->lock);
}

/* False if the curve is no longer a tenant's. */
static bool state(struct lender *lender, struct volume_curve *curve, uint64_t now)
{
	struct curve points;
	if (curve->unstated_reads)
		mrc_online_curve(curve->mrc, now, &points);

	pthread_mutex_lock(&lender->lock);
	struct tenant *tenant = lender_find_volume_tenant(lender, curve->volume, curve->class_key);
	bool current = tenant && tenant->policy == curve->policy;
	if (current && curve->unstated_reads) {
		uint64_t capacity = lender_capacity(lender);
		struct hit_curve hits = hit_curve_of(&points, (uint32_t)capacity, (double)capacity);
		utility_take_statement(&tenant->utility, &hits, curve->unstated_reads,
				       tenant->pages);
	}
	pthread_mutex_unlock(&lender->lock);
	curve->unstated_reads = 0;
	return current;
}

void volume_curves_state(struct lender *lender, uint64_t now)
{
	struct volume_curves *curves = lender->curves;
	pthread_mutex_lock(&curves->lock);
	list_for_each (at, &curves->all) {
		struct volume_curve *curve = container_of(at, struct volume_curve, link);
		if (!state(lender, curve, now))
			forget(curves, curve);
	}
	pthread_mutex_unlock(&curves->lock);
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
	struct volume_curves *curves = ctx->lender->curves;
	struct curves_request asked;
	if (request_parse(ctx, &asked, sizeof(asked), 1, 0))
		return -EBADMSG;
	pthread_mutex_lock(&curves->lock);
	struct table_item *item = table_find(&curves->by_volume, asked.volume);
	for (size_t count = 0; item && count < CLASSES_MAX;) {
		struct volume_curve *curve = container_of(item, struct volume_curve, by_volume);
		item = table_find_next(item);
		if (asked.flags & CURVES_OF_ONE_CLASS && curve->class_key != asked.class_key)
			continue;
		if (asked.flags & CURVES_RESET) {
			forget(curves, curve);
			continue;
		}
		struct home_curve described = describe(curve->mrc, ctx->now);
		request_reply(ctx, &described, sizeof(described));
		count++;
	}
	pthread_mutex_unlock(&curves->lock);
	return 0;
}

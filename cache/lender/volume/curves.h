/* cache/lender/volume/curves.h: the miss-ratio curves of volumes, one for each class. No node sees
 * all the reads of a volume, but each home sees all the reads of its own extents, and hashing makes
 * those a fair sample. A read is seen as a hit, or as the put that follows a miss.
 * Threads: a curve costs more than all else that is done for a page, so they have a lock of their
 * own. It is never taken under the lender's: call these without that, unless they say otherwise. */
#pragma once

#include "cache/lender/state.h"

/* The pages that one request has used. Only `count` need be set at first. */
struct volume_uses {
	unsigned count;
	struct volume_use {
		uint64_t volume, name;
		uint32_t class_key;
		uint16_t policy, ref_flags;
	} at[BATCH_PAGES];
};

/* Under the lender's lock. The page was asked for, or with REF_WARM or REF_MOVING only brought. */
static inline void volume_uses_add(struct volume_uses *uses, const struct tenant *tenant,
				   uint64_t name, uint32_t ref_flags)
{
	uses->at[uses->count++] =
		(struct volume_use){ tenant->volume, name, tenant->class_key,
				     (uint16_t)tenant->policy, (uint16_t)ref_flags };
}

int volume_curves_create(struct lender *lender);	  /* sets lender->curves; 0 or -ENOMEM */
void volume_curves_destroy(struct volume_curves *curves); /* accepts NULL */

void volume_curves_note(struct volume_curves *curves, const struct volume_uses *uses, uint64_t now);

/* Tells the tenants of their curves, for the plan, and forgets those whose tenants have gone. */
void volume_curves_state(struct lender *lender, uint64_t now);

int lender_serve_curves(struct request_ctx *ctx);

/* cache/policy/partition.h: decides each tenant's share of a lender, from their curves and rates,
 * so as to cause the fewest misses in all. lender/plan.c calls it. Sizes are fractions of the
 * lender. */
#pragma once

#include <stdbool.h>

#include "cache/wire/quota_messages.h"

struct bid {
	float hits[CURVE_POINTS]; /* the share of its reads that would hit, never falling */
	double weight;		  /* its reads in a second */
	double reads;		  /* how many it has made lately */
	double misses;		  /* in a second, over the same time for all; 0 if unknown */
	bool idle;		  /* it has all but stopped reading */
	bool faster; /* in and out: it has read faster than a like bid, and not by luck */
	double least, most;
	double share; /* in: its last share, or what it has; out: its new one */
};

struct regret {
	double hits;	 /* in and out: what keeping the shares has lost */
	double seconds;	 /* for which these will stand */
	double capacity; /* the lender's, in pages */
};

/* Shares out `whole`, or as much as the bids' `most` allow; each gets its `least` regardless.
 * Without memory it fails with -ENOMEM, and the shares stay. */
int partition(struct bid *bids, unsigned count, double whole, struct regret *regret);

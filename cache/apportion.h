/* cache/apportion.h: divides a lender among tenants so as to cause the fewest misses in all.
 * Pure. Sizes are fractions of the lender. */
#pragma once

#include "cache/terms.h"

struct bid {
	float hits[CURVE_POINTS]; /* the share of its reads that would hit, never falling */
	double weight;		  /* its reads in a second */
	double reads;		  /* how many it has made lately */
	double least, most;
	double held;  /* what it has now */
	double share; /* in: its last share, or what it has; out: its new one */
};

/* Shares out `whole`, or as much as the bids' `most` allow; each gets its `least` regardless.
 * Without memory it fails with -ENOMEM, and the shares stay. */
int apportion(struct bid *bids, unsigned count, double whole);

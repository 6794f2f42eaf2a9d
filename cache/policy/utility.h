/* cache/policy/utility.h: decides what to believe of one tenant's use for more or less memory. The
 * borrower's curve and its count of reads are claims, which are held against the traffic that the
 * lender has seen for itself. The lender calls it, for its plan.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>

#include "cache/wire/quota_messages.h"

struct lender_time {
	uint64_t time;
	uint64_t requests; /* hits and offers so far, of all the lender's tenants */
};

/* All zeros is a tenant of which nothing is known. */
struct utility {
	struct hit_curve curve;
	bool seen;
	struct lender_time first; /* when that began */

	/* These fade with time. */
	double hits, offers;	    /* seen; the owner counts them with utility_note_request */
	double seconds;		    /* over which they were counted */
	double reads;		    /* claimed */
	double promised, delivered; /* hits that the curves foretold, and those that came */
	double unstated;	    /* hits since the last statement */

	/* These fade sooner. */
	struct fading_rate {
		double count, seconds;
	} requests, misses; /* hits and offers seen; claimed reads that were not hits */
};

void utility_note_request(struct utility *utility, bool hit, struct lender_time now);

/* Takes a statement from a borrower that has `pages` here. */
void utility_take_statement(struct utility *utility, const struct hit_curve *curve, uint32_t reads,
			    uint64_t pages);

/* Meanwhile the lender has had requests for `turnover` times its capacity. */
void utility_fade(struct utility *utility, uint64_t elapsed_ns, double turnover);

/* Whether it has all but stopped reading, by its own standard. */
bool utility_is_idle(const struct utility *utility);

/* Its misses in a second, since they were last forgotten; 0 while it is too early to say. */
double utility_miss_rate(const struct utility *utility);
void utility_forget_misses(struct utility *utility);

/* Whether there is a curve, and it has seen enough to be acted on. */
bool utility_is_known(const struct utility *utility, uint64_t capacity, struct lender_time now);

/* The share of its reads that would hit with this many pages, as far as that can be believed. */
double utility_hit_ratio(const struct utility *utility, double pages);

/* Its recent reads, as far as they can be believed. */
double utility_reads(const struct utility *utility);
double utility_rate(const struct utility *utility); /* the same, for each second */

/* The value at `fraction` of a span, of a curve that has a value for each of CURVE_POINTS. */
double curve_between(const float *values, double fraction);

/* cache/wire/quota_messages.h: what a borrower tells a lender about each class of its files: its
 * quotas, and what more or less memory would do for it. Like messages.h, these layouts are the wire
 * format. */
#pragma once

#include <assert.h>
#include <stdint.h>

/* Class 0 is every file that no other takes. */
enum { CLASSES_MAX = 32 };

#define NO_MAXIMUM UINT64_MAX

struct class_quota {
	uint32_t key;		       /* from its name, so the same on every node; 0 for class 0 */
	uint32_t policy;	       /* an enum replace_policy */
	uint64_t min_pages, max_pages; /* at this lender */
};

#define NO_QUOTA ((struct class_quota){ .max_pages = NO_MAXIMUM })

/* The most points in a miss-ratio curve whose sizes are its own to choose, as a home_curve's are.
 */
enum { CURVE_POINTS_MAX = 32 };

/* A hit_curve is given at fixed fractions of a span: 64 equal steps, which show a cliff, and below
 * the first of them 16 that halve every other time, for a lender with very many borrowers. */
enum { CURVE_FINE_POINTS = 16, CURVE_STEPS = 64, CURVE_POINTS = CURVE_FINE_POINTS + CURVE_STEPS };
enum { CURVE_ALL_HIT = UINT16_MAX };

static inline double curve_fraction(unsigned point)
{
	if (point >= CURVE_FINE_POINTS)
		return (double)(point - CURVE_FINE_POINTS + 1) / CURVE_STEPS;
	unsigned halvings = (CURVE_FINE_POINTS - point + 1) / 2;
	return (point % 2 ? 1.5 : 1) / CURVE_STEPS / (1U << halvings);
}

struct hit_curve {
	uint32_t span;		     /* in this lender's pages; 0 if there is no curve */
	uint32_t unlimited;	     /* what a pool of any size would hit */
	uint16_t hits[CURVE_POINTS]; /* out of CURVE_ALL_HIT reads */
};

struct quota_request {
	uint64_t volume; /* the mount's, or 0 */
	uint32_t count;
	uint32_t sets_volume; /* 0 while the borrower knows too little to give the volume quotas */
};

struct class_statement {
	uint32_t number;
	uint32_t reads;		    /* this lender's part of those since the last statement */
	struct class_quota own;	    /* for the borrower's own pages */
	struct class_quota volumes; /* for the volume's */
	struct hit_curve curve;
};

struct quota_reply {
	uint64_t unassured; /* pages of the lender that no minimum holds */
};

struct quota_status {
	uint32_t own_assured; /* pages that it has, and that its minimum holds */
	uint32_t volume_assured, volume_pages;
};

static_assert(sizeof(struct class_quota) == 24 && sizeof(struct hit_curve) == 168 &&
		      sizeof(struct quota_request) == 16 && sizeof(struct class_statement) == 224 &&
		      sizeof(struct quota_reply) == 8 && sizeof(struct quota_status) == 12,
	      "the wire format is fixed");

/* cache/wire/quota_messages.h: what a borrower tells a lender about each class of its files: its
 * quotas, and what more or less memory would do for it. Like messages.h, these layouts are the wire
 * format. */
#pragma once

#include <assert.h>
#include <stdint.h>

enum {
	/* A terms_request, then a class_statement for each class in use. Reply: a terms_reply, then
	 * a class_standing for each statement. */
	MESSAGE_TERMS = 16,
	/* Up to BATCH_PAGES page_refs, each with the class that its page is now in. Reply: the same
	 * refs with their new slots, NO_SLOT for a page that is gone. A page also gets a new slot
	 * if its chunk is leaving. One with REF_PACKING is not in its class yet: ask again. */
	MESSAGE_REFILE = 17,
};

/* Class 0 is every file that no other takes. */
enum { CLASSES_MAX = 32 };

/* More flags for a page_ref. */
enum {
	REF_SWAP = 16,	     /* a put: the class is at its maximum, so it may only replace a page */
	REF_PACKING = 32,    /* with REF_LEAVING: the lender has another slot for it, if refiled */
	REF_CLASS_SHIFT = 8, /* the class's number is in the eight bits from here */
};

static inline unsigned ref_class(uint32_t flags)
{
	return flags >> REF_CLASS_SHIFT & 0xff;
}

#define NO_MAXIMUM UINT64_MAX

struct class_terms {
	uint32_t key;		       /* from its name, so the same on every node; 0 for class 0 */
	uint32_t policy;	       /* an enum replace_policy */
	uint64_t min_pages, max_pages; /* at this lender */
	uint64_t reserved;
};

#define NO_TERMS ((struct class_terms){ .max_pages = NO_MAXIMUM })

/* A curve is given at fixed fractions of a span: 64 equal steps, which show a cliff, and below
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
	uint32_t span;	    /* in this lender's pages; 0 if there is no curve */
	uint16_t unlimited; /* what a pool of any size would hit */
	uint16_t reserved;
	uint16_t hits[CURVE_POINTS]; /* out of CURVE_ALL_HIT reads */
};

struct terms_request {
	uint64_t volume; /* the mount's, or 0 */
	uint32_t count;
	uint32_t sets_volume; /* 0 while the borrower knows too little to give the volume terms */
};

struct class_statement {
	uint32_t number;
	uint32_t reads;		    /* this lender's part of those since the last statement */
	struct class_terms own;	    /* for the borrower's own pages */
	struct class_terms volumes; /* for the volume's */
	struct hit_curve curve;
};

struct terms_reply {
	uint64_t unassured; /* pages of the lender that no minimum holds */
};

struct class_standing {
	uint32_t own_assured; /* pages that it has, and that its minimum holds */
	uint32_t volume_assured, volume_pages;
	uint32_t reserved;
};

static_assert(sizeof(struct class_terms) == 32 && sizeof(struct hit_curve) == 168 &&
		      sizeof(struct terms_request) == 16 && sizeof(struct class_statement) == 240 &&
		      sizeof(struct terms_reply) == 8 && sizeof(struct class_standing) == 16,
	      "the wire format is fixed");

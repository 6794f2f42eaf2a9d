/* cache/terms.h: what a borrower tells a lender about a class of its files. Like messages.h, these
 * layouts are the wire format. */
#pragma once

#include <assert.h>
#include <stdint.h>

/* Class 0 is every file that no [class] names. */
enum { CLASSES_MAX = 32 };

#define NO_MAXIMUM UINT64_MAX

struct class_terms {
	uint32_t key;	     /* from the class's name, so the same on every node; 0 for class 0 */
	uint32_t policy;     /* an enum replace_policy */
	uint64_t min_pages;  /* over all lenders */
	uint64_t held_pages; /* by all lenders, as far as the borrower knows */
	uint64_t max_pages;  /* at this lender */
};

#define NO_TERMS ((struct class_terms){ .max_pages = NO_MAXIMUM })

static_assert(sizeof(struct class_terms) == 32, "the wire format is fixed");

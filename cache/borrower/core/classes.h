/* cache/borrower/core/classes.h: the rules of each class, and what it has in the pool. The borrower
 * holds a class to its maximum by counting its claims. Lenders hold the minimums, which quota.c
 * tells them. */
#pragma once

#include "base/queue.h"
#include "cache/borrower/classes.h"
#include "cache/policy/placement.h"
#include "cache/wire/messages.h"

struct entry;
struct peer;

struct class_state {
	struct class_rule rule; /* the name is empty while the number is unused */
	_Atomic uint64_t min_pages, max_pages;
	_Atomic uint64_t pages;	       /* claims, whatever rule they were made under */
	_Atomic uint64_t growing;      /* puts on their way that would add to those */
	_Atomic uint64_t volume_pages; /* as lenders last said */
	atomic_uint_least64_t hits, misses;
	uint64_t attainable; /* of its minimum, what the pool holds or could hold */
	uint64_t unmet_since;
	bool warned;
};

/* What a lender has been told, and has answered, in one session. */
struct peer_quota {
	uint64_t session, generation, told_at;
	uint64_t unassured, capacity;
	uint64_t activity; /* a digest of the counts, when it was last told */
	struct told_class {
		struct quota_status status;
		uint32_t reads; /* the low bits of the class's count */
	} * classes;		/* CLASSES_MAX of them, or one if there have been no rules */
	unsigned class_count;
};

struct classes {
	struct class_state all[CLASSES_MAX];
	uint8_t order[CLASSES_MAX]; /* the numbers but 0, in the order of their rules */
	unsigned named_count;
	bool ruled;		     /* there is a rule now */
	_Atomic uint64_t generation; /* counts changes of the rules */
	uint64_t reported_at;
	atomic_uint_least64_t pace_until; /* reads wait for put buffers; 0 if they never have */

	struct queue moved_files; /* to another class; page names: how far each has been refiled */
};

void classes_init(struct classes *classes);

bool class_is_pooled(const struct borrower *borrower, unsigned number);
enum replace_policy class_policy(const struct borrower *borrower, unsigned number);

/* Whether it is below a minimum that can be met. Its pages are then sent as they are read, stream
 * or not. */
bool class_is_short(const struct borrower *borrower, unsigned number);

/* The same, for a page that is about to be sent: large reads then keep pace with the senders. */
bool class_hurries(struct borrower *borrower, unsigned number, uint64_t now);
bool classes_set_the_pace(const struct borrower *borrower); /* without the lock */

/* ---- With or without the lock ---- */

void class_count_reads(struct borrower *borrower, unsigned number, unsigned hits, unsigned count);
uint64_t class_excess(const struct borrower *borrower, unsigned number); /* over its maximum */
bool classes_have_excess(const struct borrower *borrower);
bool classes_can_spare_minimums(const struct borrower *borrower); /* when the catalog is full */

/* ---- With the lock of the file's shard ---- */

bool class_add_claim(struct borrower *borrower,
		     struct cached_file *file); /* false at its maximum */
void class_remove_claim(struct borrower *borrower, struct cached_file *file);
unsigned class_of_page(const struct borrower *borrower, uint64_t name);

/* Adds the class's flags to a put that is leaving. False if it must not go. If it sets *grows, the
 * put is counted in that class's `growing`, and must be taken off when it ends. */
bool class_send(struct borrower *borrower, unsigned number, bool peer_knows_classes, bool moving,
		uint32_t *flags, struct class_state **grows);

/* An entry_visitor for a full catalog: entry_abandon, but for pages that a minimum holds. */
void class_abandon(void *borrower, struct entry *entry, uint64_t name);

/* ---- With the lock ---- */

/* The peer as a candidate for a page. Below a minimum, only what it could assure counts. */
struct placement_candidate class_candidate(const struct borrower *borrower, const struct peer *peer,
					   unsigned number);

uint64_t classes_deficit(const struct borrower *borrower); /* pages still due to the minimums */
bool classes_have_maximum(const struct borrower *borrower);

void classes_weigh_minimums(struct borrower *borrower); /* sets each one's `attainable` */
void classes_report_minimums(struct borrower *borrower, uint64_t now); /* logs those not met */

uint32_t class_key(const struct class_state *class, unsigned number);
struct class_quota class_quota(const struct class_state *class, unsigned number); /* in all */

/* What the peer last said of the class; all zeros if that no longer counts. */
struct quota_status quota_status_at(const struct peer *peer, unsigned number);
uint64_t peer_unassured(const struct peer *peer);
bool peer_knows_classes(const struct peer *peer);

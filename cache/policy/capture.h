/* cache/policy/capture.h: decides which of a job's pages to send before the kernel evicts them,
 * from the order in which they were filled and from probes. The borrower calls it for private
 * pages.
 *
 * The kernel tells nothing, but it evicts roughly in that order, and a page can be asked for. While
 * all is calm, the order is kept and old pages are probed. Once they prove to be going, the job is
 * pressed. A non-inclusive job then sends each page as it is filled, and sweeps up the older ones.
 * An exclusive one sweeps only what is deeper in the order than the kernel has room for, and steers
 * that depth by how often it comes too late. The records in the order are opaque.
 * Threads: the owner locks. */
#pragma once

#include <stdint.h>

#include "base/queue.h"

struct capture {
	struct queue order; /* of uint64_t records, oldest first */
	bool exclusive, pressed;
	uint64_t depth; /* about how many pages the kernel holds for this job, once pressed */
	uint64_t fills;
	uint64_t evidence, evidence_at, evidence_fills;
	uint64_t unprobed, probed_at;
	unsigned probes;
	unsigned follow_ups; /* probes near `focus`, where one found a page gone */
	size_t focus;
	uint64_t in_time; /* pages swept since one was last lost */
	uint64_t growth;  /* in 128ths of a page */
	uint64_t clock;	  /* in 2^-20 ticks */
	uint64_t random;
};

enum capture_step {
	CAPTURE_REST,
	CAPTURE_PROBE,	 /* ask whether the page at `position` in the order is still there */
	CAPTURE_SWEEP,	 /* send the oldest page; the caller pops it */
	CAPTURE_DISCARD, /* the oldest page is past saving; the caller pops it */
};

void capture_init(struct capture *capture, bool exclusive, uint64_t seed);
void capture_restart(struct capture *capture); /* for another job, keeping the order */
void capture_destroy(struct capture *capture);

/* Pages entered the job's cache, whether or not they were pushed on to the order. */
void capture_filled(struct capture *capture, unsigned pages, uint64_t now);

void capture_evicted(struct capture *capture, unsigned pages, uint64_t now); /* pooled pages were */
void capture_lost(struct capture *capture, unsigned pages, uint64_t now);    /* unsent ones were */
void capture_saved(struct capture *capture, unsigned pages); /* a sweep came in time */

/* A probe found its page gone. Call capture_lost too. */
void capture_follow_up(struct capture *capture, size_t position);

/* `can_send` says whether any lender would take a page. */
enum capture_step capture_next(struct capture *capture, bool can_send, uint64_t now,
			       size_t *position);

/* Whether capture_next has enough to do to be worth waking a thread for. */
bool capture_wants_attention(const struct capture *capture, bool can_send, uint64_t now);

/* A coarse clock, from 1 to 31, that ticks eight times while the cache turns over once. */
unsigned capture_mark(const struct capture *capture);
bool capture_mark_is_recent(const struct capture *capture, unsigned mark);

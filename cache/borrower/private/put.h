/* cache/borrower/private/put.h: private pages on their way to lenders. The thread that has a page
 * seals it into a put buffer, with no lock held, and exchange.c sends it from there. */
#pragma once

#include "cache/borrower/core/state.h"
#include "cache/policy/pace.h"

struct put {
	uint64_t name, hash;
	struct put_options how;
	uint8_t *page;
	struct page_seal seal;
	bool sealed;

	/* Puts of one extent are queued and routed together, as a run, by way of the first. */
	struct put *next;
	struct list link;
	unsigned run_pages;

	/* In an exchange. */
	struct class_state *grows; /* which counts it */
	uint32_t flags, slot;
	bool withheld;
	bool arrived; /* or was declined, and its page has not changed */
};

struct put_queue {
	void *memory;
	struct put **spares;
	unsigned count, spare_count; /* buffers */
	struct sender *senders;
	struct list unrouted;
	unsigned unrouted_count, next_peer;
	uint64_t route_at;
	struct pace pace;
	pthread_cond_t ended; /* signalled as puts end */
	uint64_t warm_declines;
};

struct sender {
	uint64_t sleeps_until;
	_Alignas(uint64_t) uint8_t request[RPC_HEAD_MAX], reply[RPC_HEAD_MAX];
	struct lender_list { /* those that took puts of one kind when it last looked */
		struct put_options how;
		unsigned class, count;
		uint64_t good_until;
		struct placement_candidate at[RPC_PEER_IDS_MAX];
	} lenders;
};

#define PUTS_LINGER (4 * MILLISECOND) /* for a batch to fill */

int puts_init(struct borrower *borrower); /* without the lock */
void puts_destroy(struct put_queue *puts);

static inline struct put_options job_put_options(const struct job_state *job)
{
	return (struct put_options){ .job = job->job.id, .may_stay = job->job.apart };
}

/* The buffers that warming and the sweep may take, and leave enough for fills. */
static inline uint64_t puts_to_spare(const struct put_queue *puts)
{
	return less(puts->spare_count, puts->count / 4);
}

/* Up to BATCH_PAGES puts that one thread is making. It calls the next four in their order. */
struct put_draft {
	struct put_options how;
	unsigned reserved, count;
	struct put *puts[BATCH_PAGES];
	const void *pages[BATCH_PAGES];
};

/* Takes as many of the buffers as there are. */
void put_reserve(struct borrower *borrower, struct put_draft *draft, unsigned pages,
		 struct put_options how);

/* With the lock of the entry's shard. The entry's hash must have been taken of `page` itself, or
 * compared with it. False, and counted, if there is no buffer. */
bool put_add(struct borrower *borrower, struct put_draft *draft, struct entry *entry, uint64_t name,
	     const void *page);

void put_seal(struct borrower *borrower, struct put_draft *draft); /* with no lock */
void put_submit(struct borrower *borrower, struct put_draft *draft);

void puts_flush(struct borrower *borrower); /* someone is waiting, so a short batch goes now */

/* These two let go of the lock while they wait. The first waits for a put to end, and is false once
 * the deadline has passed. The second waits for so many buffers, as far as cache/policy/pace.h
 * allows. */
bool puts_await(struct borrower *borrower, uint64_t deadline);
void puts_keep_pace(struct borrower *borrower, unsigned pages);

/* With or without the lock. Visits each put under the lock of its shard. `entry` is NULL if the
 * page has changed since, and is pruned afterwards. */
typedef void put_visitor(void *context, struct put *put, struct cached_file *file,
			 struct entry *entry);
void puts_visit(struct borrower *borrower, struct put *const *puts, unsigned count,
		put_visitor *visit, void *context);

/* Each ends puts, and frees their buffers: those whose entries have been settled, or that went
 * astray. */
void puts_end(struct borrower *borrower, struct put *const *puts, unsigned count);
void puts_drop(struct borrower *borrower, struct put *const *puts, unsigned count);

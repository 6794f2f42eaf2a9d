/* cache/borrower/core/state.h: what the parts of the borrower share.
 *
 *	borrower.c	life and reports
 *	files.c		files, tickets and changes
 *	get.c		fetching from lenders
 *	intake.c	what becomes of a page that the kernel was given
 *	sweep.c		pages that the kernel is about to evict
 *	put.c		the outbox, and exchanges with lenders
 *	peers.c		links, tenancies, and claims on lenders' slots
 *	warm.c		pages that a user asks for
 *	volume*.c	pages that are shared with other nodes: see volume_state.h
 *	places.c	which peer has which place
 *	tend.c		probes, moves and tidying
 *	usage.c		what the curves are told
 *
 * One lock guards it all. Hashing, ciphers and waits happen outside it. The functions declared here
 * are called with it held, unless they say otherwise. */
#pragma once

#include "cache/borrower/core/classes.h"
#include "cache/borrower/core/catalog.h"
#include "cache/borrower/private/seal.h"
#include "cache/policy/capture.h"
#include "cache/policy/copies.h"
#include "cache/policy/health.h"
#include "cache/policy/placement.h"
#include "cache/policy/streams.h"
#include "cache/policy/time_saved.h"
#include "cache/wire/messages.h"

/* Fewer hits than this between two misses are not worth splitting the backing read for. */
enum { WORTH_A_SEEK = 16 };

enum {
	PUT_BUFFERS = 1024,
	JOBS_MAX = 256,
	/* The kernel drops a small closed file whole and unannounced, so it is never exclusive. */
	SMALL_FILE_PAGES = 64,
};

/* In a fill order, a record is a page's name and this flag, or 0 for a page that only takes room.
 */
#define RECORD_STREAM ((uint64_t)1 << 63)

enum verdict {
	VERDICT_POOL,
	VERDICT_HOLD,	/* it may be the start of a stream: track it, but do not send it yet */
	VERDICT_STREAM, /* pool it, but not in place of pages that hit */
	VERDICT_FILTER,
};

struct peer {
	unsigned index; /* its place */
	char name[64];	/* the same on every node; empty if it is not a member */
	bool followed;	/* the network has a link at its place */
	struct rpc_link link;
	uint64_t down_since;
	struct health health;
	bool reported_slow;
	uint64_t hits;

	/* What its lender last said. */
	uint64_t tenancy;
	unsigned holder; /* that tenancy's number in the catalog, or 0 */
	uint64_t room, capacity;
	uint64_t volume_pages;
	uint32_t chunk_slots;
	struct table windows; /* by chunk; good for one session */

	/* What it has yet to be sent. */
	struct list outbox;
	unsigned outbox_count;
	struct queue frees, unseen_hits; /* of page_refs */
	uint64_t passed_told;
	uint64_t exchange_at;
	unsigned exchanges; /* in flight */

	struct queue leaving; /* of page_refs that it asked us to move */
	struct peer_quota terms;
};

/* A tenancy as the catalog knows it. Ending one voids all of its entries in one step. */
struct holder {
	struct peer *peer; /* NULL once it has ended */
	uint64_t pages;	   /* the entries that name it */
	uint64_t unfreed;  /* those of them whose page has changed */
};

struct put {
	struct list link;
	uint64_t name, hash;
	struct put_terms {
		uint64_t job;
		bool stream;
		bool may_stay;	/* this node's own lender may have it */
		bool then_drop; /* exclusive: the kernel's copy goes once it is settled */
		bool moving;	/* it replaces a copy that is about to be dropped */
		bool warm;	/* a user has asked for it, and is waiting */
		bool however_slow;
	} terms;
	struct class_state *grows; /* which counts it, while it is on its way */
	uint8_t *page;
};

struct job_state {
	struct job job;
	uint64_t used_at;
	uint64_t short_at; /* when it last read from the backing store while pressed */
	struct capture capture;
	uint64_t resumes_at; /* the sweep is held up, and will come back by itself */
	size_t untidied;     /* records still to be looked over in this turn of tidying */

	struct copies copies;
	uint64_t copied_at; /* when it last read a volume's page; 0 if it never has */
	bool untracked;	    /* the lender leaves its copies to the kernel for now */
};

/* The actions being gathered for one call of borrower_actions. */
struct agenda {
	struct action *actions;
	unsigned count, most;
	uint64_t now, due;
};

struct sender {
	uint64_t sleeps_until;
	_Alignas(uint64_t) uint8_t request[RPC_HEAD_MAX], reply[RPC_HEAD_MAX];
	struct record records[BATCH_PAGES];
};

struct borrower {
	struct borrower_options options;
	struct seal *seal;
	struct curves *curves;
	struct event wakeups[DUTY_COUNT];
	unsigned own; /* the place of this node's own lender */
	struct sender senders[BORROWER_SENDERS];
	struct record moved_records[BATCH_PAGES]; /* these two are the tending thread's */
	uint8_t moved_pages[BATCH_PAGES][PAGE_BYTES];

	pthread_mutex_t lock;
	uint64_t random;
	struct catalog catalog;
	struct queue discards; /* page names: how far each retired file has been gone through */
	struct volume *volume; /* NULL until it has secrets */
	struct classes classes;
	struct streams streams;
	struct backing_speed backing_speed;
	struct time_saved timing;
	uint64_t passed; /* pages that the filter has kept from the lenders */

	struct peer *peers;    /* by place; they never move */
	unsigned lender_count; /* places, vacant ones included; it never falls */
	uint64_t roster_turn;  /* goes up with each new list of peers */
	/* These two are also read without the lock. */
	atomic_uint peer_count; /* other nodes */
	atomic_bool own_is_up;	/* the link to this node's lender */
	struct candidate *candidates;
	struct holder holders[HOLDERS_MAX];
	uint64_t stale_claims; /* entries whose slot is void, or has yet to be freed */
	bool frees_full;
	unsigned next_peer;
	uint64_t opened_at;

	struct put puts[PUT_BUFFERS];
	uint8_t put_pages[PUT_BUFFERS][PAGE_BYTES];
	struct list spare_puts, unrouted;
	unsigned spare_count;
	unsigned unrouted_count;
	uint64_t route_at;
	pthread_cond_t warm_put_ended;
	uint64_t warm_declines, warming_until;

	struct job_state *jobs[JOBS_MAX];
	unsigned job_count, next_job;
	uint64_t queued; /* entries with that flag */
	uint32_t tidy_turn;
	unsigned retrieving; /* pages */
	struct queue drops;  /* of names */
};

/* ---- files.c ---- */

/* Small files keep their copies in the pool, and so do those of a class with a minimum. */
bool file_can_be_exclusive(const struct borrower *borrower, const struct cached_file *file);

void range_guard_open(struct range_guard *guard, struct cached_file *file, uint64_t first,
		      uint64_t end, bool changes);

/* An entry_visitor. Its record stays in the fill order, and is skipped there. */
void entry_unqueue(void *borrower, struct entry *entry, uint64_t name);

/* An entry_visitor that leaves the entry no purpose, or none but to have its slot freed. */
void entry_abandon(void *borrower, struct entry *entry, uint64_t name);

/* Frees some pages of files that were deleted or replaced; false if there are none. */
bool files_discard_some(struct borrower *borrower);

/* ---- peers.c ---- */

/* Without the lock. As in struct rpc_ops, for this node's own lender too. */
int peer_start(struct borrower *borrower, struct rpc_call *call, uint64_t deadline);
int peer_finish(struct borrower *borrower, struct rpc_call *call, uint64_t deadline);
int peer_call(struct borrower *borrower, struct rpc_call *call, uint64_t patience);

bool peer_is_own(const struct borrower *borrower, const struct peer *peer);
bool peer_answers(const struct peer *peer);
bool peer_takes(const struct borrower *borrower, const struct peer *peer, struct put_terms terms);
bool any_peer_takes(const struct borrower *borrower, struct put_terms terms);
void peer_failed(struct borrower *borrower, struct peer *peer, uint64_t now);
void peer_follow_link(struct borrower *borrower, struct peer *peer, uint64_t now);

/* Follows the tenancy that a reply names. 0 just ends the present one. */
void peer_set_tenancy(struct borrower *borrower, struct peer *peer, uint64_t tenancy);

void peer_exchange_by(struct borrower *borrower, struct peer *peer, uint64_t when);

/* Queues a free or a hit; false if the queue is full. */
bool peer_tell(struct borrower *borrower, struct peer *peer, struct queue *queue,
	       struct page_ref ref);

void peer_learn_windows(struct peer *peer, uint32_t chunk_slots, const void *windows, size_t count);
void peer_forget_windows(struct peer *peer);
bool peer_locate(const struct peer *peer, uint32_t slot, struct rpc_remote *out);

uint64_t peer_volume_pages(const struct peer *peer); /* what it holds of this mount's volume */

/* The peer that has the entry's present bytes, or NULL. */
struct peer *claim_peer(const struct borrower *borrower, const struct entry *entry);
void claim_make(struct borrower *borrower, struct entry *entry, uint64_t name, struct peer *peer,
		uint32_t slot);

/* The entry's hash no longer holds. A claim that it has is stale until it is ended. */
void claim_outdate(struct borrower *borrower, struct entry *entry);

/* Ends a claim on a slot that its lender no longer has. */
void claim_end(struct borrower *borrower, struct entry *entry, uint64_t name);

/* Ends a claim and has its slot freed. If that must wait it returns false, unless `insist`, which
 * leaves the slot to the lender's replacement policy. */
bool claim_release(struct borrower *borrower, struct entry *entry, uint64_t name, bool insist);

/* The entry that claims this slot of this peer's, or NULL. */
struct entry *claim_find(const struct borrower *borrower, const struct peer *peer,
			 const struct page_ref *ref);

/* ---- places.c ---- */

/* Without the lock. Destroy them whether or not this succeeded. */
int places_init(struct borrower *borrower);
void places_destroy(struct borrower *borrower);

/* ---- get.c ---- */

/* Without the lock. Checks the reply to a get of `count` pages. */
bool get_reply_is_sound(const struct rpc_call *call, const struct get_reply *reply, unsigned count);

/* ---- intake.c ---- */

struct job_state *job_find(const struct borrower *borrower, uint64_t id);
struct job_state *job_get(struct borrower *borrower, struct job job, uint64_t now); /* or NULL */
struct put_terms job_terms(const struct job_state *job);
bool job_queue(struct borrower *borrower, struct job_state *job, struct entry *entry,
	       uint64_t record);

/* Gives the entry the hash of the file's present bytes, and ends its claim on any others. */
void record_hash(struct borrower *borrower, struct entry *entry, uint64_t name, uint64_t hash);

/* Without the lock. */
void intake_written(struct borrower *borrower, const struct range_guard *guard,
		    const struct written *written);

/* ---- usage.c ---- */

struct usage usage_of(const struct borrower *borrower, const struct cached_file *file,
		      const struct access *access, const struct stream_verdict *seen);

/* ---- put.c ---- */

/* Copies the page into a buffer for a sender; false, and counted, if there is none. */
bool put_submit(struct borrower *borrower, struct entry *entry, uint64_t name, const void *page,
		struct put_terms terms);

/* ---- warm.c ---- */

void warm_put_ended(struct borrower *borrower, bool declined);

/* ---- sweep.c ---- */

void sweep_drop(struct borrower *borrower, uint64_t name);

/* Takes dead records out of a calm job's order, by sending the live ones round. */
void sweep_tidy(struct borrower *borrower, struct job_state *job, size_t most);

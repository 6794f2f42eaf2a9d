/* cache/borrower/core/peers.h: the lenders as this borrower knows them: their links, their health,
 * and what each has yet to be sent. peer_ids.c follows the list of them, and probe.c times them. */
#pragma once

#include "cache/borrower/core/classes.h"
#include "cache/policy/time_saved.h"

#define LINK_WAIT (250 * MILLISECOND) /* for one that has yet to be tried */

/* With more than this, they are ranked without the lock. */
enum { FEW_PEERS = 64 };

struct peer {
	unsigned id;
	char name[64]; /* the same on every node; empty if it is not a member */
	bool followed; /* the network has a link under its id */
	struct rpc_link link;
	uint64_t down_since;
	struct health health;
	bool reported_slow;
	uint64_t hits;

	/* What its lender last said. */
	uint64_t tenancy_id;
	unsigned tenancy; /* that tenancy's number in the catalog, or 0 */
	uint64_t room, capacity;
	uint64_t volume_pages;

	/* What it has yet to be sent. */
	struct list outbox;    /* of runs of puts */
	unsigned outbox_count; /* pages */
	uint64_t filtered_told;
	uint64_t exchange_at;
	unsigned exchanges; /* in flight */

	struct queue leaving; /* of page_refs that it asked us to move */
	struct peer_quota quota;

	/* What is kept for each page has a lock of its own, under which no other is taken. */
	pthread_mutex_t lock;
	struct queue frees, unseen_hits; /* of page_refs */
	_Atomic uint64_t tell_at;	 /* when those are due */
	atomic_bool
		deaf; /* it did not answer when last followed, so they are not worth waiting for */
	uint32_t chunk_slots;
	struct table windows; /* by chunk; good for one session */
};

struct peer_set {
	struct peer *at;     /* by id; they never move */
	unsigned count;	     /* of ids, unused ones included; it never falls */
	unsigned own;	     /* the id of this node's own lender */
	uint64_t generation; /* goes up with each new list of peers */
	uint64_t opened_at;  /* when an idle link was last asked for */

	/* These two are also read without the lock. */
	atomic_uint others;    /* nodes */
	atomic_bool own_is_up; /* the link to this node's lender */

	struct backing_speed store; /* what they are judged against */
	struct time_saved time_saved;
	uint64_t warming_until; /* while a user is warming, slow ones take pages too */
	uint64_t filtered;	/* pages that the filter has kept from them */

	/* Other nodes that are reading from the same homes, and how slow that has made them. */
	uint64_t crowd, crowded_until;
	uint64_t slowest_ns, slowest_at;
};

#define for_each_peer(name, borrower) \
	for (struct peer * (name) = (borrower)->peers.at; \
	     (name) < (borrower)->peers.at + (borrower)->peers.count; (name)++)

/* Where a private page may go, and what becomes of it. */
struct put_options {
	uint64_t job;
	bool stream;
	bool may_stay;	/* this node's own lender may have it */
	bool then_drop; /* exclusive: the kernel's copy goes once it has arrived */
	bool moving;	/* it replaces a copy that is about to be dropped */
	bool warm;	/* a user has asked for it, and is waiting */
	bool however_slow;
};

/* Without the lock. Destroy them whether or not this succeeded. */
int peers_init(struct borrower *borrower);
void peers_destroy(struct borrower *borrower);

void peers_set(struct borrower *borrower, const char *const *names, unsigned ids);

/* Without the lock. Follows the links, and probes the peer for which that is most overdue. */
void peers_probe(struct borrower *borrower, uint64_t now);

/* Logs changes of health, and opens idle links while room is short. Returns when it, or a probe, is
 * next due. */
uint64_t peers_maintain(struct borrower *borrower, uint64_t now);

/* Without the lock. */
int peer_call_by(struct borrower *borrower, struct rpc_call *call, uint64_t deadline);
int peer_call(struct borrower *borrower, struct rpc_call *call, uint64_t timeout);

/* Without the lock. How long a read of the store took; and a bare round trip, with a page back. */
void peers_note_store(struct borrower *borrower, unsigned pages, uint64_t ns);
int peer_time_trip(struct borrower *borrower, unsigned peer_id, uint64_t timeout, uint64_t *took);

/* A home has answered a get, or told how many nodes are reading from it. */
void peers_note_answer(struct peer_set *peers, uint64_t ns, uint64_t now);
void peers_note_crowd(struct peer_set *peers, unsigned readers, uint64_t now);
uint64_t peers_timeout(const struct borrower *borrower); /* for an answer, crowd or no crowd */

bool peer_is_own(const struct borrower *borrower, const struct peer *peer);
bool peer_answers(const struct peer *peer);
bool peer_takes(const struct borrower *borrower, const struct peer *peer, struct put_options how);
bool any_peer_takes(const struct borrower *borrower, struct put_options how);
void peer_failed(struct borrower *borrower, struct peer *peer, uint64_t now);
void peer_follow_link(struct borrower *borrower, struct peer *peer, uint64_t now);

/* Follows the tenancy that a reply names. 0 just ends the present one. */
void peer_set_tenancy(struct borrower *borrower, struct peer *peer, uint64_t id);

void peer_exchange_by(struct borrower *borrower, struct peer *peer, uint64_t when);

/* With or without the lock. These queue news for the next exchange, unless there is too much. */
bool peer_free(struct borrower *borrower, struct peer *peer, uint64_t name, uint32_t slot);
void peer_tell_hits(struct borrower *borrower, struct peer *peer, const struct page_ref *refs,
		    unsigned count);
uint64_t peer_frees_untold(struct peer *peer);

/* With or without the lock. Moves the hits, then the frees, to `refs`, and counts them in `head`.
 */
void peer_take_news(struct peer *peer, struct exchange_request *head, struct page_ref *refs);

/* Where its slots lie, for one-sided READ. */
void peer_learn_windows(struct peer *peer, uint32_t chunk_slots, const void *windows, size_t count);
void peer_forget_windows(struct peer *peer);

/* With or without the lock. Of `count` slots from `slot` on, it locates those in the first one's
 * chunk, and returns how many. */
unsigned peer_locate(struct peer *peer, uint32_t slot, unsigned count, struct rpc_remote *seals,
		     struct rpc_remote *pages);

/* What it holds of this mount's volume, and what they all do. */
uint64_t peer_volume_pages(const struct peer *peer);
uint64_t peers_volume_pages(const struct borrower *borrower);

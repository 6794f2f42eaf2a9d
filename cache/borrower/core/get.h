/* cache/borrower/core/get.h: the engine that fetches pages from peers. It sends a round of gets,
 * waits for them, opens the replies and scores the peers. A locator says whom to ask and what the
 * answers mean: private/get.c from the catalog, and volume/get.c by hashing. */
#pragma once

#include "cache/borrower/core/state.h"

/* One request, for up to BATCH_PAGES pages. It is part of something larger of the locator's. */
struct get {
	struct get *next; /* in the round */
	struct rpc_call call;
	struct peer *peer;
	uint64_t session;
	unsigned count;

	int status;
	uint64_t found, hits; /* bit N for the Nth page: it came, and it was proved */
	uint64_t took, ended;
};

struct locator {
	/* Checks the head of a reply, and sets `found` from it. */
	bool (*parse)(struct get *get);
	/* Where page `i` belongs. What is there is lost, even if the page does not come. */
	uint8_t *(*place)(const struct get *get, unsigned i);
	/* Proves page `i`, which is in its place and was the Nth of those found, and opens it. */
	bool (*open)(struct borrower *borrower, struct get *get, unsigned i, unsigned nth,
		     const struct page_seal *seal);
	unsigned slack; /* how many times the store's time a peer may take */
};

/* Whether a get for so many pages is to go to the peer, and not to the store. */
bool get_is_worthwhile(struct borrower *borrower, const struct locator *locator, struct peer *peer,
		       unsigned pages, uint64_t now);

/* With or without the lock. Begins a get of no pages, after `previous` if that is not NULL. The
 * locator adds to `count`, and describes the request and the reply's head in `call`. */
void get_init(struct get *get, struct get *previous, struct peer *peer, uint64_t session,
	      uint16_t type);

/* Without the lock. Runs `first` and all that follow it: FILL_PAGES_MAX pages at most. */
void gets_run(struct borrower *borrower, const struct locator *locator, struct get *first,
	      uint64_t timeout);

/* Updates the peer's health and the counters. Returns whether it answered. */
bool get_score(struct borrower *borrower, const struct locator *locator, const struct get *get);

/* Marks as missing the few pages that lie between two that are: not worth a second seek. */
void bridge_gaps(bool *missing, unsigned count);

#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <stdio.h>

#include "base/reserve.h"

/* No link has this session, so what is still in flight to a peer that has left is not believed. */
static const struct rpc_link no_link = { LINK_DOWN, "none", .session = UINT64_MAX };

static void extend(struct borrower *borrower, unsigned places)
{
	for (; borrower->lender_count < places; borrower->lender_count++) {
		struct peer *peer = &borrower->peers[borrower->lender_count];
		peer->index = borrower->lender_count;
		peer->link = (struct rpc_link){ .state = LINK_DOWN, .transport = "none" };
		list_init(&peer->outbox);
		queue_init(&peer->frees, sizeof(struct page_ref));
		queue_init(&peer->unseen_hits, sizeof(struct page_ref));
		queue_init(&peer->leaving, sizeof(struct page_ref));
	}
}

/* The senders pass its outbox on to others. */
static void vacate(struct borrower *borrower, struct peer *peer)
{
	peer_set_tenancy(borrower, peer, 0);
	peer->link = no_link;
	peer->health = (struct health){ 0 };
	peer->reported_slow = false;
	peer->hits = 0;
}

void borrower_set_peers(struct borrower *borrower, const char *const *names, unsigned places)
{
	assert(places <= RPC_PLACES_MAX);
	pthread_mutex_lock(&borrower->lock);
	extend(borrower, places);
	unsigned others = 0;
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		struct peer *peer = &borrower->peers[i];
		const char *name = i < places ? names[i] : NULL;
		bool own = i == borrower->own;
		if (!name && !own && peer->followed)
			vacate(borrower, peer);
		if (!peer->followed && !own)
			peer->passed_told = borrower->passed;
		snprintf(peer->name, sizeof(peer->name), "%s", name ?: "");
		peer->followed = own ? borrower->options.has_own_lender : name != NULL;
		others += name && !own;
	}
	borrower->peer_count = others;
	borrower->roster_turn++;
	homes_follow(borrower);
	pthread_mutex_unlock(&borrower->lock);
	for (unsigned duty = 0; duty < DUTY_COUNT; duty++)
		event_signal(&borrower->wakeups[duty]);
}

int places_init(struct borrower *borrower)
{
	const struct borrower_options *options = &borrower->options;
	borrower->peers = reserve_array(RPC_PLACES_MAX, sizeof(*borrower->peers));
	borrower->candidates = reserve_array(RPC_PLACES_MAX, sizeof(*borrower->candidates));
	if (!borrower->peers || !borrower->candidates)
		return -ENOMEM;
	borrower->own = options->peer_count;
	borrower->peer_count = options->peer_count;
	extend(borrower, borrower->own + 1);
	for (unsigned i = 0; i <= borrower->own; i++) {
		struct peer *peer = &borrower->peers[i];
		peer->followed = i != borrower->own || options->has_own_lender;
		const char *name = options->name;
		if (i != borrower->own)
			name = options->peer_names ? options->peer_names[i] : NULL;
		snprintf(peer->name, sizeof(peer->name), "%s", name ?: "");
	}
	return 0;
}

void places_destroy(struct borrower *borrower)
{
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		struct peer *peer = &borrower->peers[i];
		peer_forget_windows(peer);
		table_destroy(&peer->windows);
		queue_clear(&peer->frees);
		queue_clear(&peer->unseen_hits);
		queue_clear(&peer->leaving);
	}
	reserve_free(borrower->peers, RPC_PLACES_MAX, sizeof(*borrower->peers));
	reserve_free(borrower->candidates, RPC_PLACES_MAX, sizeof(*borrower->candidates));
}

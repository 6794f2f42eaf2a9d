/* Which peer has which id, as the network's list of them changes. */
#include "cache/borrower/core/state.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/reserve.h"

/* No link has this session, so what is still in flight to a peer that has left is not believed. */
static const struct rpc_link no_link = { LINK_DOWN, "none", .session = UINT64_MAX };

static void extend(struct borrower *borrower, unsigned ids)
{
	for (; borrower->peers.count < ids; borrower->peers.count++) {
		struct peer *peer = &borrower->peers.at[borrower->peers.count];
		peer->id = borrower->peers.count;
		peer->link = (struct rpc_link){ .state = LINK_DOWN, .transport = "none" };
		peer->tell_at = NEVER;
		thread_init_lock(&peer->lock);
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

void peers_set(struct borrower *borrower, const char *const *names, unsigned ids)
{
	assert(ids <= RPC_PEER_IDS_MAX);
	extend(borrower, ids);
	unsigned others = 0;
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		struct peer *peer = &borrower->peers.at[i];
		const char *name = i < ids ? names[i] : NULL;
		bool own = i == borrower->peers.own;
		if (!name && !own && peer->followed)
			vacate(borrower, peer);
		if (!peer->followed && !own)
			peer->filtered_told = borrower->peers.filtered;
		snprintf(peer->name, sizeof(peer->name), "%s", name ?: "");
		peer->followed = own ? borrower->options.has_own_lender : name != NULL;
		others += name && !own;
	}
	borrower->peers.others = others;
	borrower->peers.generation++;
}

int peers_init(struct borrower *borrower)
{
	const struct borrower_options *options = &borrower->options;
	borrower->peers.at = reserve_array(RPC_PEER_IDS_MAX, sizeof(*borrower->peers.at));
	if (!borrower->peers.at)
		return -ENOMEM;
	borrower->peers.store.fallback = options->fallback;
	borrower->peers.own = options->peer_count;
	borrower->peers.others = options->peer_count;
	extend(borrower, borrower->peers.own + 1);
	for (unsigned i = 0; i <= borrower->peers.own; i++) {
		struct peer *peer = &borrower->peers.at[i];
		peer->followed = i != borrower->peers.own || options->has_own_lender;
		const char *name = options->name;
		if (i != borrower->peers.own)
			name = options->peer_names ? options->peer_names[i] : NULL;
		snprintf(peer->name, sizeof(peer->name), "%s", name ?: "");
	}
	return 0;
}

void peers_destroy(struct borrower *borrower)
{
	for (unsigned i = 0; i < borrower->peers.count; i++) {
		struct peer *peer = &borrower->peers.at[i];
		peer_forget_windows(peer);
		table_destroy(&peer->windows);
		free(peer->quota.classes);
		queue_clear(&peer->frees);
		queue_clear(&peer->unseen_hits);
		queue_clear(&peer->leaving);
		pthread_mutex_destroy(&peer->lock);
	}
	reserve_free(borrower->peers.at, RPC_PEER_IDS_MAX, sizeof(*borrower->peers.at));
}

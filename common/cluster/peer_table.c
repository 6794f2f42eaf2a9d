#include "common/cluster/peer_table.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

/* The members in the listing's order, before they have places. */
struct draft {
	struct member *at;
	unsigned count, limit, left_out;
	struct member *own;
};

static bool same_address(const struct member *a, const struct member *b)
{
	return a->numeric[0] && a->address.port == b->address.port &&
	       !strcmp(a->numeric, b->numeric);
}

static bool same_name(const struct member *a, const struct member *b)
{
	return !strcmp(a->name, b->name);
}

static struct member *add(struct draft *draft, const struct member *member)
{
	if (draft->count == draft->limit) {
		draft->left_out++;
		return NULL;
	}
	draft->at[draft->count] = *member;
	return &draft->at[draft->count++];
}

/* One that is told not to listen is at none of its machine's addresses. */
static bool may_listen(const struct self *self)
{
	return self->listen.mode != LISTEN_OFF || self->listen.automatic;
}

static void add_one(struct draft *draft, const struct listing *listing, unsigned entry)
{
	const struct listed *listed = &listing->at[entry];
	struct member member = { .address = listed->address, .entry = entry };
	memcpy(member.name, listed->name, sizeof(member.name));
	if (listed->numeric)
		snprintf(member.numeric, sizeof(member.numeric), "%.45s", listed->address.host);
	else if (listed->hosts.count == 1)
		host_format(&listed->hosts.at[0], member.numeric);
	struct member *added = add(draft, &member);

	const struct self *self = &listing->self;
	/* A node that was given another name may be a second daemon beside the one listed. */
	bool by_address = listed->stake.size == STAKE_WHOLE &&
			  (self->name_is_guess || listening_is_exact(&self->listen));
	bool by_guess = !listed->hosts.count && !strcmp(self->name, listed->name);
	if (self_is_named(self, listed->name) || (!draft->own && (by_address || by_guess)))
		draft->own = added;
}

static void add_many(struct draft *draft, const struct listing *listing, unsigned entry)
{
	const struct listed *listed = &listing->at[entry];
	unsigned earlier = draft->count;
	for (unsigned i = 0; i < listed->hosts.count; i++) {
		struct member member = { .address.port = listed->address.port, .entry = entry };
		char name[sizeof(member.name) + sizeof(member.numeric)];
		int room = NET_NAME_MAX - 1 -
			   (int)strlen(host_format(&listed->hosts.at[i], member.numeric));
		snprintf(name, sizeof(name), "%.*s@%s", room, listed->name, member.numeric);
		memcpy(member.name, name, strlen(name));
		memcpy(member.address.host, member.numeric, sizeof(member.numeric));

		struct member *added = NULL;
		for (unsigned other = 0; other < earlier && !added; other++)
			if (same_address(&member, &draft->at[other]) ||
			    same_name(&member, &draft->at[other]))
				added = &draft->at[other];
		added = added ?: add(draft, &member);
		if (!draft->own && listed->stake.size == STAKE_ONE && listed->stake.at == i &&
		    may_listen(&listing->self))
			draft->own = added;
	}
}

/* A node that has an entry of its own goes by that, though it be one of many too. */
static int make_draft(const struct listing *listing, struct draft *draft)
{
	uint64_t most = 0;
	for (unsigned i = 0; i < listing->count; i++)
		most += listing->at[i].hosts.count ?: 1;
	*draft = (struct draft){ .limit = (unsigned)min_u64(most, RPC_PEERS_MAX) };
	draft->at = calloc(draft->limit + 1, sizeof(*draft->at));
	if (!draft->at)
		return -ENOMEM;
	for (unsigned i = 0; i < listing->count; i++)
		if (!listed_is_many(listing, &listing->at[i]))
			add_one(draft, listing, i);
	for (unsigned i = 0; i < listing->count; i++)
		if (listed_is_many(listing, &listing->at[i]))
			add_many(draft, listing, i);
	return 0;
}

static void seat(struct roster *roster, unsigned place, struct member *member)
{
	roster->at[place] = *member;
	roster->places = (unsigned)max_u64(roster->places, place + 1);
	roster->peer_count += place != OWN_PLACE;
	member->name[0] = '\0';
}

/* A name that has gained an address is one node until a peer says otherwise. By then, only the
 * address that it used to have tells which of the many has our pages. */
static void reseat(struct roster *roster, unsigned place, struct member *member,
		   const struct member *before)
{
	if (!member->numeric[0])
		memcpy(member->numeric, before->numeric, sizeof(member->numeric));
	seat(roster, place, member);
}

static void seat_again(struct roster *roster, const struct roster *before, struct draft *draft,
		       bool (*same)(const struct member *, const struct member *))
{
	for (struct member *member = draft->at; member < draft->at + draft->count; member++)
		for (unsigned place = 0; member->name[0] && place < before->places; place++)
			if (roster_has_peer(before, place) && !roster->at[place].name[0] &&
			    same(member, &before->at[place]))
				reseat(roster, place, member, &before->at[place]);
}

/* Takes no place that `avoided` has a peer at. */
static void seat_newcomers(struct roster *roster, const struct roster *avoided, struct draft *draft)
{
	unsigned place = OWN_PLACE + 1;
	for (struct member *member = draft->at; member < draft->at + draft->count; member++) {
		if (!member->name[0])
			continue;
		while (roster_has_peer(roster, place) || roster_has_peer(avoided, place))
			place++;
		if (place < RPC_PLACES_MAX)
			seat(roster, place, member);
	}
}

int roster_draw_up(const struct listing *listing, const struct roster *before, struct roster *out)
{
	struct draft draft;
	*out = (struct roster){ .places = OWN_PLACE + 1 };
	if (!make_draft(listing, &draft))
		out->at = calloc(before->places + draft.count + 1, sizeof(*out->at));
	if (out->at) {
		out->left_out = draft.left_out;
		if (draft.own)
			seat(out, OWN_PLACE, draft.own);
		seat_again(out, before, &draft, same_name);
		seat_again(out, before, &draft, same_address);
		/* A place that changes hands at once is taken for the same node's, until its lender
		 * says otherwise. So that is left for when there is no other. */
		seat_newcomers(out, before, &draft);
		seat_newcomers(out, out, &draft);
	}
	free(draft.at);
	return out->at ? 0 : -ENOMEM;
}

void roster_free(struct roster *roster)
{
	free(roster->at);
	*roster = (struct roster){ 0 };
}

bool roster_has_peer(const struct roster *roster, unsigned place)
{
	return place != OWN_PLACE && place < roster->places && roster->at[place].name[0];
}

void roster_give(const struct roster *roster, const char *own_name, struct net *net)
{
	static struct net_peer peers[RPC_PLACES_MAX]; /* only the part in use takes memory */
	peers[OWN_PLACE].name = own_name;
	for (unsigned i = OWN_PLACE + 1; i < roster->places; i++) {
		const struct member *member = &roster->at[i];
		peers[i] = (struct net_peer){ member->name[0] ? member->name : NULL,
					      { member->address.host, member->address.port } };
	}
	net_set_peers(net, peers, roster->places);
}

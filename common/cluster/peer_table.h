/* common/cluster/peer_table.h: the nodes that a listing stands for, each at a place that it keeps
 * for as long as it is listed. Pure. Ownership: a roster starts as zeros. */
#pragma once

#include "common/cluster/peer_list.h"

enum { OWN_PLACE = 0 };

struct member {
	/* Its entry's name, or ENTRY@ADDRESS for one of many. Empty for a vacant place. */
	char name[NET_NAME_MAX + 1];
	struct endpoint address;
	char numeric[INET6_ADDRSTRLEN]; /* its one address, if that is known */
	unsigned entry;			/* in the listing */
};

struct roster {
	struct member *at; /* by place; OWN_PLACE is vacant if this node is not listed */
	unsigned places;
	unsigned peer_count; /* other nodes */
	unsigned left_out;   /* those beyond RPC_PEERS_MAX */
};

/* A node keeps its place in `before` if it has the same name, or else the same address. */
int roster_draw_up(const struct listing *listing, const struct roster *before, struct roster *out);
void roster_free(struct roster *roster);

/* Whether the place has a node that is not this one. */
bool roster_has_peer(const struct roster *roster, unsigned place);

/* As net_set_peers. `own_name` is NULL unless there is a link to this node's own lender.
 * Threads: the main one only. */
void roster_give(const struct roster *roster, const char *own_name, struct net *net);

/* common/cluster/peer_table.h: the nodes that a peer list stands for, each with a peer id that it
 * keeps for as long as it is listed.
 * Ownership: a table starts as zeros. */
#pragma once

#include "common/cluster/peer_list.h"

enum { OWN_PEER_ID = 0 };

struct peer_table_row {
	/* Its entry's name, or ENTRY@ADDRESS for one of many. Empty for a vacant id. */
	char name[NET_NAME_MAX + 1];
	struct host_port address;
	char numeric[INET6_ADDRSTRLEN]; /* its one address, if that is known */
	unsigned entry;			/* in the list */
};

struct peer_table {
	struct peer_table_row *at; /* by id; OWN_PEER_ID is vacant if this node is not listed */
	unsigned id_count;
	unsigned peer_count; /* other nodes */
	unsigned left_out;   /* those beyond RPC_PEERS_MAX */
};

/* A node keeps its id in `before` if it has the same name, or else the same address. */
int peer_table_build(const struct peer_list *list, const struct peer_table *before,
		     struct peer_table *out);
void peer_table_free(struct peer_table *table);

/* Whether the id is that of a node other than this one. */
bool peer_table_has_peer(const struct peer_table *table, unsigned peer_id);

/* As net_set_peers. `own_name` is NULL unless there is a link to this node's own lender.
 * Threads: the main one only. */
void peer_table_give(const struct peer_table *table, const char *own_name, struct net *net);

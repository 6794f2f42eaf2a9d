/* common/cluster/peer_list.h: the entries of [peers], with what DNS and the peers have said of
 * each.
 * Ownership: a list starts as zeros.
 * Threads: one at a time. The lookups run in a side task. */
#pragma once

#include "base/async_task.h"
#include "common/cluster/hosts.h"
#include "common/config/config.h"

/* What this node goes by, to find itself in the list. */
struct local_node {
	char name[NET_NAME_MAX + 1];
	bool name_is_guess; /* as in struct settings */
	struct listening listen;
};

struct local_node local_node_of(const struct settings *settings);

struct peer_list_entry {
	char name[NET_NAME_MAX + 1];
	struct host_port address;
	bool numeric;

	/* From the last lookup that succeeded. */
	struct hosts hosts;
	struct hosts_match match;

	/* Whether those addresses are all one node's, as a node at one of them has answered. */
	enum { NODES_UNKNOWN, NODES_ONE, NODES_MANY } nodes;
	bool needs_probe;

	bool failing;
	uint64_t lookup_at;
};

struct peer_list {
	struct local_node local;
	struct peer_list_entry *at;
	unsigned count;
	uint64_t first_asked; /* when its lookups began */
};

int peer_list_init(struct peer_list *list, const struct config *config,
		   const struct local_node *local);
void peer_list_free(struct peer_list *list);

/* Copies what `before` knew of the entries that are unchanged. */
int peer_list_inherit(struct peer_list *list, const struct peer_list *before);

/* Whether a node that goes by `local` is known by this name for certain. */
bool local_node_is_named(const struct local_node *local, const char *name);

/* Whether the entry stands for a node at each of its addresses, rather than for one node. */
bool peer_list_is_many(const struct peer_list *list, const struct peer_list_entry *listed);

/* When the next lookup is due; NEVER if every entry is numeric. */
uint64_t peer_list_due(const struct peer_list *list);

/* Starts the lookups that are due. NULL if there are none, or they have been put off. */
struct async_task *peer_list_start_lookups(struct peer_list *list, uint64_t now);

/* Takes in those that have ended, and releases the task. True if anything has changed. */
bool peer_list_end_lookups(struct peer_list *list, struct async_task *lookups, uint64_t now);

/* Both of those, with a short wait between them. */
void peer_list_look_up(struct peer_list *list);

/* node/cluster/membership.h: keeps the table of peers up to date with the config file, DNS and what
 * the peers say of their addresses.
 * Ownership: it starts as zeros.
 * Threads: the main one only. */
#pragma once

#include "node/cluster/address_probe.h"

struct membership {
	struct peer_list list;
	struct peer_table table;
	struct async_task *lookups; /* NULL unless some are under way */
	struct address_probe probe;
	bool outdated; /* the table has yet to be rebuilt, for want of memory */
	uint64_t due;  /* when to tick again; do so as well when the lookups' fd is readable */
};

/* Starts no thread. Stop it whether or not this succeeded. */
int membership_init(struct membership *membership, const struct config *config,
		    const struct settings *settings, struct error *why);

/* Looks the names up, within a second. */
int membership_start(struct membership *membership, struct rpc rpc, struct error *why);

/* Takes the list, unless it fails: then nothing has changed. */
int membership_replace(struct membership *membership, struct peer_list *list, struct error *why);

bool membership_tick(struct membership *membership,
		     uint64_t now); /* true if the table has changed */

void membership_stop(struct membership *membership); /* before net_stop */
void membership_destroy(struct membership *membership);

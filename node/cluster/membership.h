/* node/cluster/membership.h: keeps the table of peers up to date with the config file, DNS and what
 * the peers say of their addresses. Ownership: it starts as zeros. Threads: the main one only. */
#pragma once

#include "node/cluster/address_probe.h"

struct members {
	struct listing listing;
	struct roster roster;
	struct async_task *lookups; /* NULL unless some are under way */
	struct question question;
	bool outdated; /* the table has yet to be rebuilt, for want of memory */
	uint64_t due;  /* when to tick again; do so as well when the lookups' fd is readable */
};

/* Starts no thread. Stop it whether or not this succeeded. */
int members_init(struct members *members, const struct config *config,
		 const struct settings *settings, struct error *why);

/* Looks the names up, within a second. */
int members_start(struct members *members, struct rpc rpc, struct error *why);

/* Takes the list, unless it fails: then nothing has changed. */
int members_replace(struct members *members, struct listing *listing, struct error *why);

bool members_tend(struct members *members, uint64_t now); /* true if the table has changed */

void members_stop(struct members *members); /* before net_stop */
void members_destroy(struct members *members);

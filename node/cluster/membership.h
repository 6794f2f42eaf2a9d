/* node/cluster/membership.h: keeps the network and the borrower told of who is in the cluster, as the
 * config file and DNS have it. Threads: the main one only. */
#pragma once

#include "node/cluster/address_probe.h"

struct daemon;

struct members {
	struct listing listing;
	struct roster roster;
	struct async_task *lookups; /* NULL unless some are under way */
	struct question question;
	bool outdated; /* the roster, for want of memory */
};

/* Starts no thread. Stop them whether or not it succeeded. */
int members_init(struct daemon *daemon, struct error *why);

/* Looks the names up, within a second, and tells the network. */
int members_start(struct daemon *daemon, struct error *why);
void members_stop(struct daemon *daemon); /* before net_stop */
void members_destroy(struct members *members);

struct self members_self(const struct settings *settings);

/* Tells the network, the borrower and the lender again, as after either has started or the port is
 * settled. */
void members_apply(struct daemon *daemon);

/* Takes both. The roster was drawn up from the listing and from the present one. */
void members_replace(struct daemon *daemon, struct listing *listing, struct roster *roster);

/* Returns when to call it again. Do so as well when members_fd, which may be -1, is readable. */
uint64_t members_tend(struct daemon *daemon, uint64_t now);
int members_fd(const struct members *members);

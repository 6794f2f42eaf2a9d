/* node/lend/lending.h: of the daemons on a node, the one that holds its port lends for them all.
 * This starts its loan, in the daemon's own process unless it is a mount's and may hold memory. It
 * also takes the port up later than the start: when its holder has gone, or this node comes to be
 * listed. Threads: the main one only. */
#pragma once

#include "node/lend/lender_process.h"

struct lending {
	/* At most one of these is not NULL. */
	struct loan *loan;
	struct lender_process *process;

	struct loan_options options;
	struct loan_terms terms; /* kept without a loan too, in case this daemon comes to lend */
	unsigned expulsions;
	struct loan_report *report; /* the latest */

	bool by_port; /* the mount has been reaching this node's lender through the port */
	bool complained;
	uint64_t try_at; /* 0 while the port is known to be served */
};

static inline bool lending_is_here(const struct lending *lending)
{
	return lending->loan || lending->process;
}

/* Whether the mount has a link to this node's lender. */
static inline bool lending_is_by_link(const struct lending *lending)
{
	return lending->by_port || lending->process;
}

/* The first comes before the mount, which may cover what a new process needs. The second starts
 * threads. Neither does anything if another daemon holds the port. */
int lending_create(struct daemon *daemon, struct error *why);
int lending_start(struct daemon *daemon, struct error *why);

/* Call it when the terms, the members or the secrets have changed. */
void lending_follow(struct daemon *daemon);

const struct loan_report *lending_report(const struct daemon *daemon); /* good until the next */

/* Returns when to call it again. Do so as well when lender_process_fd is readable. */
uint64_t lending_tend(struct daemon *daemon, uint64_t now);

void lending_announce(const struct daemon *daemon);
void lending_stop(struct lending *lending);    /* before net_stop */
void lending_destroy(struct lending *lending); /* after it, and before net_destroy */

/* node/cluster/cluster_stats.h: both ends of `stats --cluster`. The daemon has one of these to ask
 * the peers, and the lender has one to answer them with a summary of all this node's daemons.
 * Neither waits: a side task does the work, and the caller gets a ticket to come back with. */
#pragma once

#include "base/async_task.h"
#include "cache/borrower/borrower.h"
#include "common/cluster/peer_table.h"
#include "common/control/summary_query.h"
#include "node/cluster/local_daemons.h"

/* Set the first two, which outlive it, and zero the rest. */
struct cluster_stats {
	const char *name;
	const struct local_daemons *daemons;

	struct async_task *task;
	uint64_t ended; /* tasks so far; a ticket is a task's number */
	json_t *result; /* of the last of those; NULL if it failed */

	/* The task's while it runs. */
	json_t *outcome;
	struct summary_query query;
	char shown_as[NET_NAME_MAX + 1];
};

/* The control command "cluster", whose result has the `nodes`. `borrower` may be NULL.
 * Threads: the main one only. */
json_t *cluster_stats_ask(struct cluster_stats *stats, uint64_t ticket, struct net *net,
			  const struct peer_table *table, struct borrower *borrower,
			  struct error *why);

/* Answers MESSAGE_SUMMARY. Threads: one at a time. */
int cluster_stats_answer(struct cluster_stats *stats, const struct rpc_message *request,
			 struct rpc_message *reply);

/* After the control sockets are closed and the network has stopped, but before it is destroyed. */
void cluster_stats_destroy(struct cluster_stats *stats);

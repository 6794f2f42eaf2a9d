/* node/cluster/cluster_stats.h: both ends of `stats --cluster`: it surveys the peers for lendfsctl, and
 * answers their surveys with a summary of all this node's daemons. Neither ever waits: the work is
 * done on threads that last as long as it does. Threads: the main one, but for the service. */
#pragma once

#include <jansson.h>

#include "base/error.h"
#include "net/rpc.h"
#include "node/cluster/local_daemons.h"

struct cluster;

int cluster_create(const char *name, const struct neighbours *neighbours, struct cluster **out,
		   struct error *why);

/* Answers MESSAGE_SUMMARY, and passes the rest on. */
struct rpc_service cluster_service(struct cluster *cluster, struct rpc_service rest);

/* After the control sockets are closed and the network has stopped, but before it is destroyed.
 * Accepts NULL. */
void cluster_destroy(struct cluster *cluster);

/* Control commands, whose `self` is the daemon. "cluster" gives a `ticket`; with that beside it, it
 * gives the ticket again until it can give the `nodes`. "summary" is for a daemon of that `node`.
 */
json_t *cluster_run_survey(void *self, const json_t *request, struct error *why);
json_t *cluster_run_summary(void *self, const json_t *request, struct error *why);

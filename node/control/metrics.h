/* node/control/metrics.h: the port that Prometheus scrapes. Daemons of one user that are given the
 * same address share it, and whichever takes a scrape answers for them all, so a node's mounts can
 * come and go in any order.
 * Threads: the main one. Scrapes are answered on another, through the control sockets. */
#pragma once

#include "common/config/value.h"
#include "node/cluster/local_daemons.h"

struct metrics;

/* Takes the port, and starts no thread. -EADDRINUSE if it is held and cannot be shared. */
int metrics_open(const struct host_port *at, const struct local_daemons *daemons,
		 struct metrics **out, struct error *why);
int metrics_start(struct metrics *metrics, struct error *why);

/* The address as it was configured; NULL for NULL. */
const char *metrics_address(const struct metrics *metrics);

/* Close the control sockets first, so that no scrape is left waiting. Accepts NULL. */
void metrics_close(struct metrics *metrics);

/* node/stats.h: a daemon's state as JSON. Scripts rely on the names: add, but never rename.
 * The caller owns each result, which is NULL without memory. */
#pragma once

#include <jansson.h>

#include "node/daemon.h"

struct read_totals stats_read_totals(const struct daemon *daemon);

json_t *stats_identity(const struct daemon *daemon); /* enough to tell daemons apart */
json_t *stats_everything(struct daemon *daemon);

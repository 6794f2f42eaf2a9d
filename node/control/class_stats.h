/* node/control/class_stats.h: the member "classes" of a daemon's stats. Threads: the main one only.
 */
#pragma once

#include <jansson.h>

#include "node/daemon.h"

json_t *class_stats_describe(const struct daemon *daemon); /* NULL without memory */

/* common/control/latency.h: turns a distribution of times into the JSON of the stats, and back. */
#pragma once

#include <jansson.h>

#include "base/histogram.h"

json_t *latency_describe(const struct distribution *distribution); /* NULL without memory */

/* What is missing or of the wrong type counts as nothing. */
struct distribution latency_parse(const json_t *latency);

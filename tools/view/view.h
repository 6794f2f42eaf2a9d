/* tools/view/view.h: a daemon's stats, and the cluster's, laid out for people. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* With `before`, an earlier report from `seconds` ago, it also shows rates. */
void view_stats(FILE *out, const json_t *stats, const json_t *before, double seconds);
void view_peers(FILE *out, const json_t *stats);
void view_cluster(FILE *out, const json_t *cluster);

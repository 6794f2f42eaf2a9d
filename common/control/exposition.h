/* common/control/exposition.h: daemons' stats in Prometheus's text format, and the manual's list of
 * them. The names come from base/counters.h and from a table of gauges. Queries rely on them: add,
 * but never rename. No file's name is ever written. Pure. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#define EXPOSITION_TYPE "text/plain; version=0.0.4; charset=utf-8"

/* `daemons` is an array of stats, which the labels `node` and `mount` tell apart. */
void exposition_write(FILE *out, const json_t *daemons);

/* A table in Markdown. */
void exposition_describe(FILE *out);

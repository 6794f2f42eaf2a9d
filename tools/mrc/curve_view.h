/* tools/mrc/curve_view.h: a curve of common/control/curve_message.h, for people and for
 * spreadsheets. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdio.h>

/* The plot, a row for each size that was asked for, and what more or less RAM would give. */
void view_curve(FILE *out, const json_t *message, unsigned width, bool colour);

void view_curve_csv(FILE *out, const json_t *points);

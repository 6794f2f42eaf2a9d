/* tools/mrc/curve_plot.h: draws a curve of common/control/curve_message.h, with sizes on a
 * logarithmic scale. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdio.h>

/* What the message says of the curve's shape. It came from a socket, so it may be anything. */
struct plot {
	const json_t *shape;
	double pool, working_set; /* in pages; 0 for none */
	double least, most;	  /* the ends of the scale: powers of two */
	bool in_pages;		  /* sizes are shown as pages rather than as bytes */
	char title[512];	  /* escaped */
};

double curve_number(const json_t *object, const char *key);

/* The plot borrows from the message. */
void plot_init(struct plot *plot, const json_t *message);

double plot_miss_ratio(const struct plot *plot, double pages);

void plot_text(FILE *out, const struct plot *plot, unsigned width, bool colour);
void plot_svg(FILE *out, const struct plot *plot);

#include "tools/mrc/curve_view.h"

#include <math.h>

#include "common/control/fields.h"
#include "tools/cli/format.h"
#include "tools/mrc/curve_plot.h"

/* A change of the miss ratio that is within the error of sampling. */
#define NEGLIGIBLE 0.01

static struct figure size_of(const struct plot *plot, double pages)
{
	if (!plot->in_pages)
		return format_pages(pages);
	struct figure size;
	snprintf(size.text, sizeof(size.text), "%.24s page%s", format_count(pages).text,
		 pages == 1 ? "" : "s");
	return size;
}

static void show_reads(FILE *out, const json_t *message)
{
	struct figure reads = format_count(curve_number(message, "reads"));
	if (json_object_get(message, "recent_reads"))
		fprintf(out, "From the last %s of %s page reads that missed local RAM.\n",
			format_count(curve_number(message, "recent_reads")).text, reads.text);
	else
		fprintf(out, "From %s reads, of which %s were first touches.\n", reads.text,
			format_count(curve_number(message, "first_touches")).text);
	if (field_is(message, "profile", "full"))
		fputs("The profile has stopped, as it can follow no more pages.\n", out);
}

static void show_points(FILE *out, const json_t *points)
{
	bool counted = json_object_get(json_array_get(points, 0), "misses");
	if (json_array_size(points))
		fprintf(out, "\n%12s %14s %11s%s\n", "POOL", "PAGES", "MISS RATIO",
			counted ? "         MISSES" : "");
	for (size_t i = 0; i < json_array_size(points); i++) {
		const json_t *point = json_array_get(points, i);
		fprintf(out, "%12s %14s %11s", format_bytes(curve_number(point, "bytes")).text,
			format_count(curve_number(point, "pages")).text,
			format_ratio(curve_number(point, "miss_ratio")).text);
		if (counted)
			fprintf(out, " %14s", format_count(curve_number(point, "misses")).text);
		fputc('\n', out);
	}
}

/* The smallest size on the curve that misses no more than this. */
static double size_for(const struct plot *plot, double miss_ratio)
{
	for (size_t i = 0; i < json_array_size(plot->shape); i++) {
		const json_t *point = json_array_get(plot->shape, i);
		if (curve_number(point, "miss_ratio") <= miss_ratio)
			return curve_number(point, "pages");
	}
	return plot->most;
}

static void compare(FILE *out, const struct plot *plot, const char *name, double pages)
{
	double today = plot_miss_ratio(plot, plot->pool), then = plot_miss_ratio(plot, pages);
	if (name)
		fprintf(out, "%s, %s,", name, size_of(plot, pages).text);
	else
		fprintf(out, "A pool of %s", size_of(plot, pages).text);
	fprintf(out, " would miss %s", format_ratio(then).text);
	if (fabs(then - today) < NEGLIGIBLE)
		fputs(": about the same.\n", out);
	else if (then < today)
		fprintf(out, ": %.0f%% fewer storage reads.\n", floor(100 * (1 - then / today)));
	else if (today >= NEGLIGIBLE)
		fprintf(out, ": %.0f%% more storage reads.\n", 100 * (then / today - 1));
	else
		fputs(".\n", out);
}

static void advise_on_more(FILE *out, const struct plot *plot)
{
	double today = plot_miss_ratio(plot, plot->pool), best = plot_miss_ratio(plot, plot->most);
	if (today - best < NEGLIGIBLE) {
		fputs(best > 1 - NEGLIGIBLE
			      ? "RAM would not help: these pages are read once, or are never pooled.\n"
			      : "More RAM would not help.\n",
		      out);
		return;
	}
	double enough = size_for(plot, best + NEGLIGIBLE),
	       halfway = size_for(plot, (today + best) / 2);
	if (plot->pool && 2 * plot->pool < enough)
		compare(out, plot, "Twice the pool", 2 * plot->pool);
	if (halfway > 2 * plot->pool && halfway < enough)
		compare(out, plot, NULL, halfway);
	compare(out, plot, NULL, enough);
	fputs("RAM beyond that would gain next to nothing.\n", out);
}

static void advise_on_less(FILE *out, const struct plot *plot)
{
	double today = plot_miss_ratio(plot, plot->pool);
	double least = size_for(plot, today + NEGLIGIBLE);
	if (today > 1 - NEGLIGIBLE)
		return;
	if (least < plot->pool / 2)
		compare(out, plot, NULL, least);
	else
		compare(out, plot, "Half the pool", floor(plot->pool / 2));
}

static void advise(FILE *out, const struct plot *plot, bool has_pool)
{
	if (plot->pool)
		fprintf(out, "P  Today's pool of %s misses %s.\n", size_of(plot, plot->pool).text,
			format_ratio(plot_miss_ratio(plot, plot->pool)).text);
	else if (has_pool)
		fputs("There is no pool today.\n", out);
	if (plot->working_set)
		fprintf(out, "W  The working set is %s.\n", size_of(plot, plot->working_set).text);
	advise_on_less(out, plot);
	advise_on_more(out, plot);
}

void view_curve(FILE *out, const json_t *message, unsigned width, bool colour)
{
	struct plot plot;
	plot_init(&plot, message);
	fprintf(out, "%s\n", plot.title);
	if (!field_flag(message, "ready")) {
		fprintf(out,
			"Too few reads have missed local RAM to draw a curve: %s pages.\n"
			"Run the workload, and ask again.\n",
			format_count(curve_number(message, "reads")).text);
		return;
	}
	show_reads(out, message);
	fputc('\n', out);
	plot_text(out, &plot, width, colour);
	show_points(out, json_object_get(message, "curve"));
	fputc('\n', out);
	advise(out, &plot, json_is_number(json_object_get(message, "pool_pages")));
}

void view_curve_csv(FILE *out, const json_t *points)
{
	fputs("pages,bytes,miss_ratio\n", out);
	for (size_t i = 0; i < json_array_size(points); i++) {
		const json_t *point = json_array_get(points, i);
		fprintf(out, "%.0f,%.0f,%.9g\n", curve_number(point, "pages"),
			curve_number(point, "bytes"), curve_number(point, "miss_ratio"));
	}
}

#include "tools/mrc/curve_plot.h"

#include <math.h>

#include "common/control/fields.h"
#include "tools/cli/format.h"

enum { DOUBLINGS_SHOWN = 10, ROWS = 11, MARGIN = 6, COLUMNS_MIN = 24, COLUMNS_MAX = 100 };
enum { SVG_WIDTH = 720, SVG_HEIGHT = 400, LEFT = 64, RIGHT = 690, TOP = 64, BOTTOM = 344 };

double curve_number(const json_t *object, const char *key)
{
	return fmin(fmax(field_number(object, key), 0), 0x1p60);
}

static void write_title(struct plot *plot, const json_t *message)
{
	const char *trace = field_string(message, "trace");
	const char *mount = field_string(message, "mount");
	const char *class = field_string(message, "class");
	const char *volume = field_string(message, "volume");
	bool exact = field_flag(message, "exact");
	char title[sizeof(plot->title)];
	snprintf(title, sizeof(title), "Miss ratio by pool size: %s%.100s%s%s%.300s%s",
		 class ? "class " : "", class ?: "", class ? " of " : "", volume ? "volume " : "", trace ?: volume ?: mount ?: "",
		 exact	 ? " (LRU, exact)"
		 : trace ? " (LRU, sampled)"
		 : volume ? ", on all of its nodes"
			 : "");
	text_escape(plot->title, sizeof(plot->title), title);
}

void plot_init(struct plot *plot, const json_t *message)
{
	const json_t *shape = json_object_get(message, "shape");
	double first = fmax(curve_number(json_array_get(shape, 0), "pages"), 1);
	double last = curve_number(json_array_get(shape, json_array_size(shape) - 1), "pages");
	*plot = (struct plot){ .shape = shape,
			       .pool = curve_number(message, "pool_pages"),
			       .working_set = curve_number(message, "working_set_pages"),
			       .most = exp2(ceil(log2(fmax(last, 2 * first)))),
			       .in_pages = json_object_get(message, "trace") };
	double least = plot->most / (1 << DOUBLINGS_SHOWN);
	least = fmin(least, fmin(plot->pool ?: INFINITY, plot->working_set ?: INFINITY) / 2);
	plot->least = exp2(floor(log2(fmax(least, first))));
	write_title(plot, message);
}

double plot_miss_ratio(const struct plot *plot, double pages)
{
	double low_pages = 0, low_ratio = 1;
	for (size_t i = 0; i < json_array_size(plot->shape) && low_pages < pages; i++) {
		const json_t *point = json_array_get(plot->shape, i);
		double high_pages = curve_number(point, "pages");
		double high_ratio = fmin(curve_number(point, "miss_ratio"), 1);
		if (high_pages > pages)
			return low_ratio + (high_ratio - low_ratio) * (pages - low_pages) /
						   (high_pages - low_pages);
		low_pages = high_pages;
		low_ratio = high_ratio;
	}
	return low_ratio;
}

/* From 0 at the scale's left end to 1 at its right. */
static double position_of(const struct plot *plot, double pages)
{
	return fmin(fmax(log2(pages / plot->least) / log2(plot->most / plot->least), 0), 1);
}

/* Of a power of two. */
static struct figure tick_label(const struct plot *plot, double pages)
{
	static const char units[] = "KMGTPE";
	if (plot->in_pages)
		return format_count(pages);
	struct figure label;
	double amount = pages * PAGE_BYTES / KIB;
	size_t unit = 0;
	for (; amount >= KIB && units[unit + 1]; unit++)
		amount /= KIB;
	snprintf(label.text, sizeof(label.text), "%.0f%c", amount, units[unit]);
	return label;
}

static int doublings_of(const struct plot *plot)
{
	return (int)lround(log2(plot->most / plot->least));
}

/* ---- For a terminal ---- */

static unsigned column_of(const struct plot *plot, double pages, unsigned columns)
{
	return (unsigned)lround(position_of(plot, pages) * (columns - 1));
}

static void put_mark(FILE *out, char mark, bool colour)
{
	const char *code = mark == '*' ? "36" : mark == 'P' ? "32" : mark == 'W' ? "33" : NULL;
	if (colour && code)
		fprintf(out, "\033[%sm%c\033[m", code, mark);
	else
		fputc(mark, out);
}

static void put_row(FILE *out, const char *marks, unsigned columns, bool colour)
{
	while (columns && marks[columns - 1] == ' ')
		columns--;
	for (unsigned column = 0; column < columns; column++)
		put_mark(out, marks[column], colour);
	fputc('\n', out);
}

static void put_scale(FILE *out, const struct plot *plot, unsigned columns, bool colour)
{
	char axis[COLUMNS_MAX], labels[COLUMNS_MAX];
	memset(axis, '-', sizeof(axis));
	memset(labels, ' ', sizeof(labels));
	size_t free_from = 0;
	for (int doubling = 0; doubling <= doublings_of(plot); doubling++) {
		double pages = ldexp(plot->least, doubling);
		struct figure label = tick_label(plot, pages);
		size_t column = column_of(plot, pages, columns), length = strlen(label.text);
		size_t from = max_u64(column, length / 2) - length / 2;
		if (from < free_from || length > columns)
			continue;
		from = min_u64(from, columns - length);
		if (from < free_from)
			continue;
		memcpy(labels + from, label.text, length);
		axis[column] = '+';
		free_from = from + length + 1;
	}
	unsigned pool = column_of(plot, plot->pool, columns);
	unsigned working_set = column_of(plot, plot->working_set, columns);
	if (plot->pool && pool == working_set)
		working_set = pool ? pool - 1 : 1;
	if (plot->working_set)
		axis[working_set] = 'W';
	if (plot->pool)
		axis[pool] = 'P';
	fprintf(out, "%*s", MARGIN, "+");
	put_row(out, axis, columns, colour);
	fprintf(out, "%*s", MARGIN, "");
	put_row(out, labels, columns, false);
}

void plot_text(FILE *out, const struct plot *plot, unsigned width, bool colour)
{
	unsigned columns =
		(unsigned)clamp_u64(width, COLUMNS_MIN + MARGIN + 1, COLUMNS_MAX) - MARGIN - 1;
	char rows[ROWS][COLUMNS_MAX];
	memset(rows, ' ', sizeof(rows));
	for (unsigned row = 0; row < ROWS; row++) {
		rows[row][column_of(plot, plot->working_set, columns)] =
			plot->working_set ? ':' : ' ';
		if (plot->pool)
			rows[row][column_of(plot, plot->pool, columns)] = ':';
	}
	for (unsigned column = 0; column < columns; column++) {
		double pages =
			plot->least * pow(plot->most / plot->least, column / (columns - 1.0));
		rows[lround((1 - plot_miss_ratio(plot, pages)) * (ROWS - 1))][column] = '*';
	}
	for (unsigned row = 0; row < ROWS; row++) {
		if (row % 2)
			fprintf(out, "%*s", MARGIN, "|");
		else
			fprintf(out, "%3u%% |", 100 - 100 * row / (ROWS - 1));
		put_row(out, rows[row], columns, colour);
	}
	put_scale(out, plot, columns, colour);
}

/* ---- SVG ---- */

static void put_xml(FILE *out, const char *text)
{
	for (; *text; text++) {
		/* XML also forbids U+FFFE and U+FFFF. */
		if (!strncmp(text, "\xef\xbf\xbe", 3) || !strncmp(text, "\xef\xbf\xbf", 3))
			text += 2;
		else if (strchr("<>&\"'", *text))
			fprintf(out, "&#%d;", *text);
		else
			fputc(*text, out);
	}
}

static double x_of(const struct plot *plot, double pages)
{
	return LEFT + position_of(plot, pages) * (RIGHT - LEFT);
}

static double y_of(double miss_ratio)
{
	return BOTTOM - fmin(miss_ratio, 1) * (BOTTOM - TOP);
}

static void svg_grid(FILE *out, const struct plot *plot)
{
	for (int percent = 0; percent <= 100; percent += 20)
		fprintf(out,
			"<path d='M%d %.1fH%d' stroke='#ddd'/>"
			"<text x='%d' y='%.1f' text-anchor='end'>%d%%</text>\n",
			LEFT, y_of(percent / 100.0), RIGHT, LEFT - 8, y_of(percent / 100.0) + 4,
			percent);
	for (int doubling = 0; doubling <= doublings_of(plot);
	     doubling += 1 + doublings_of(plot) / (DOUBLINGS_SHOWN + 1)) {
		double pages = ldexp(plot->least, doubling);
		fprintf(out,
			"<path d='M%.1f %dv5' stroke='#888'/>"
			"<text x='%.1f' y='%d' text-anchor='middle'>%s</text>\n",
			x_of(plot, pages), BOTTOM, x_of(plot, pages), BOTTOM + 20,
			tick_label(plot, pages).text);
	}
	fprintf(out, "<text x='%d' y='%d' text-anchor='middle'>pool size%s</text>\n",
		(LEFT + RIGHT) / 2, BOTTOM + 42, plot->in_pages ? ", in pages" : "");
}

static void svg_landmark(FILE *out, const struct plot *plot, double pages, const char *name,
			 const char *colour, int top)
{
	if (!pages)
		return;
	bool right = position_of(plot, pages) > 0.5;
	fprintf(out,
		"<path d='M%.1f %dV%d' stroke='%s' stroke-dasharray='4 3'/>"
		"<text x='%.1f' y='%d' fill='%s' text-anchor='%s'>%s, %s</text>\n",
		x_of(plot, pages), top - 10, BOTTOM, colour, x_of(plot, pages) + (right ? -5 : 5),
		top, colour, right ? "end" : "start", name,
		(plot->in_pages ? format_count(pages) : format_pages(pages)).text);
}

void plot_svg(FILE *out, const struct plot *plot)
{
	fprintf(out,
		"<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' viewBox='0 0 %d %d' "
		"font-family='sans-serif' font-size='12'>\n"
		"<rect width='100%%' height='100%%' fill='white'/>\n"
		"<text x='%d' y='22' font-size='15'>",
		SVG_WIDTH, SVG_HEIGHT, SVG_WIDTH, SVG_HEIGHT, LEFT);
	put_xml(out, plot->title);
	fputs("</text>\n", out);
	svg_grid(out, plot);
	svg_landmark(out, plot, plot->pool, "today's pool", "#2a7d2a", TOP - 22);
	svg_landmark(out, plot, plot->working_set, "working set", "#a65c00", TOP - 7);
	fprintf(out, "<polyline fill='none' stroke='#1f6fb2' stroke-width='2' points='%d,%.1f",
		LEFT, y_of(plot_miss_ratio(plot, plot->least)));
	for (size_t i = 0; i < json_array_size(plot->shape); i++) {
		const json_t *point = json_array_get(plot->shape, i);
		if (curve_number(point, "pages") > plot->least)
			fprintf(out, " %.1f,%.1f", x_of(plot, curve_number(point, "pages")),
				y_of(curve_number(point, "miss_ratio")));
	}
	fputs("'/>\n</svg>\n", out);
}

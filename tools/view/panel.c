#include "tools/view/panel.h"

#include "common/control/fields.h"
#include "common/control/latency.h"
#include "tools/cli/format.h"
#include "tools/view/line.h"

enum { BAR_COLUMNS = 16, NAME_COLUMNS_LEAST = 10, ROOMY_LINES = 32, COLUMNS_MAX = 6 };

struct drawing {
	struct panel *panel;
	struct line_buffer line; /* the one being written */
	unsigned left;		 /* lines, that one included */
};

static void begin_line(struct drawing *drawing)
{
	drawing->line =
		(struct line_buffer){ .room = min_u64(drawing->panel->columns, LINE_COLUMNS_MAX) };
}

static void end_line(struct drawing *drawing, enum tone tone)
{
	if (drawing->left) {
		drawing->left--;
		drawing->panel->emit(drawing->panel->self, tone, drawing->line.text);
	}
	begin_line(drawing);
}

static bool is_roomy(const struct panel *panel)
{
	return !panel->lines || panel->lines >= ROOMY_LINES;
}

static void leave_gap(struct drawing *drawing)
{
	if (is_roomy(drawing->panel))
		end_line(drawing, TONE_PLAIN);
}

/* ---- The figures at the top ---- */

static double added(const struct panel *panel, const char *group, const char *name)
{
	double pages = field_in_group(panel->stats, group, name) -
		       field_in_group(panel->before, group, name);
	return panel->before && pages > 0 ? pages : 0;
}

static double bytes_per_second(const struct panel *panel, double pages)
{
	return pages > 0 && panel->seconds > 0 ? pages * (double)PAGE_BYTES / panel->seconds : 0;
}

static void draw_title(struct drawing *drawing)
{
	const json_t *stats = drawing->panel->stats;
	struct line_buffer *line = &drawing->line;
	char tail[80];
	int length = snprintf(tail, sizeof(tail), "  pid %.10g, up %s", field_number(stats, "pid"),
			      format_duration(field_number(stats, "uptime_seconds")).text);
	struct printable mount = field_printable(stats, "mount");
	line_printf(line, "%s  ", field_printable(stats, "node").text);
	line_add_name(line, mount.text[0] ? mount.text : "(lends only)",
		      line->room - min_u64(line->room, length));
	line_printf(line, "%s", tail);
	end_line(drawing, TONE_HEADING);
}

static void draw_hit_ratio(struct drawing *drawing)
{
	const struct panel *panel = drawing->panel;
	const json_t *reads = json_object_get(panel->stats, "reads");
	double hits = added(panel, "reads", "peer_hits"), pages = added(panel, "reads", "pages");
	double ratio = pages > 0 ? hits / pages : field_number(reads, "hit_ratio_1m");
	char bar[BAR_COLUMNS + 1] = "";
	for (int i = 0; i < BAR_COLUMNS; i++)
		bar[i] = i + 0.5 < ratio * BAR_COLUMNS ? '#' : '.';

	line_printf(&drawing->line, "Hit ratio   ");
	if (field_number(reads, "pages") <= 0)
		line_printf(&drawing->line, "none yet: no read has missed local RAM");
	else
		line_printf(&drawing->line, "%s %s now, %s last minute, %s overall", bar,
			    pages > 0 ? format_ratio(ratio).text : "idle",
			    format_ratio(field_number(reads, "hit_ratio_1m")).text,
			    format_ratio(field_number(reads, "hit_ratio")).text);
	end_line(drawing, TONE_PLAIN);
}

static void draw_throughput(struct drawing *drawing)
{
	const struct panel *panel = drawing->panel;
	double pool = field_in_group(panel->stats, "throughput", "peer_bytes_per_second");
	double disk = field_in_group(panel->stats, "throughput", "backing_bytes_per_second");
	if (panel->before) {
		pool = bytes_per_second(panel, added(panel, "reads", "peer_hits"));
		disk = bytes_per_second(panel, added(panel, "reads", "backing"));
	}
	line_printf(&drawing->line, "Throughput  %s/s from peers, %s/s from disk",
		    format_bytes(pool).text, format_bytes(disk).text);
	if (panel->before)
		line_printf(
			&drawing->line, ", %s/s sent",
			format_bytes(bytes_per_second(panel, added(panel, "puts", "sent"))).text);
	end_line(drawing, TONE_PLAIN);
}

static void draw_time_saved(struct drawing *drawing)
{
	const json_t *stats = drawing->panel->stats;
	const json_t *borrower = json_object_get(stats, "borrower");
	line_printf(&drawing->line, "Time saved  %s of waiting for the disk",
		    format_seconds(field_number(stats, "time_saved_seconds")).text);
	if (field_number(borrower, "pooled_pages") > 0)
		line_printf(&drawing->line, ", with %s pooled",
			    format_pages(field_number(borrower, "pooled_pages")).text);
	end_line(drawing, TONE_PLAIN);
}

static void draw_lending(struct drawing *drawing)
{
	const struct panel *panel = drawing->panel;
	const json_t *lender = json_object_get(panel->stats, "lender");
	if (field_number(lender, "limit_bytes") <= 0)
		return;
	line_printf(&drawing->line, "Lending     %s of %s on offer",
		    format_bytes(field_number(lender, "bytes")).text,
		    format_bytes(field_number(lender, "budget_bytes")).text);
	if (field_flag(lender, "draining"))
		line_printf(&drawing->line, ", draining");
	if (panel->before)
		line_printf(&drawing->line, ", %s/s served",
			    format_bytes(bytes_per_second(panel, added(panel, "lender", "served")))
				    .text);
	end_line(drawing, TONE_PLAIN);
}

static struct distribution times_in(const json_t *stats, const char *name)
{
	return latency_parse(json_object_get(json_object_get(stats, "latency"), name));
}

/* Since the last report, or since the start if nothing has been timed between them. */
static void draw_latency(struct drawing *drawing, const char *title, const char *name)
{
	static const double shares[] = { 0.5, 0.9, 0.99, 0.999 };
	const struct panel *panel = drawing->panel;
	struct distribution all = times_in(panel->stats, name),
			    then = times_in(panel->before, name);
	struct distribution fresh = distribution_since(&all, &then);
	bool now = panel->before && fresh.count;
	const struct distribution *times = now ? &fresh : &all;

	line_printf(&drawing->line, "%-8s", title);
	for (size_t i = 0; i < COUNT_OF(shares); i++)
		line_printf(&drawing->line, " %10s",
			    format_latency((double)distribution_quantile(times, shares[i]) / 1000)
				    .text);
	line_printf(&drawing->line, " %15s %s", format_count((double)times->count).text,
		    now ? "now" : "overall");
	end_line(drawing, TONE_PLAIN);
}

static void draw_figures(struct drawing *drawing)
{
	bool mounts = json_is_string(json_object_get(drawing->panel->stats, "mount"));
	draw_title(drawing);
	if (mounts) {
		draw_hit_ratio(drawing);
		draw_throughput(drawing);
		draw_time_saved(drawing);
	}
	draw_lending(drawing);
	if (!mounts)
		return;
	leave_gap(drawing);
	line_printf(&drawing->line, "%-8s %10s %10s %10s %10s %15s", "LATENCY", "p50", "p90", "p99",
		    "p99.9", "REQUESTS");
	end_line(drawing, TONE_HEADING);
	draw_latency(drawing, "peers", "peers");
	draw_latency(drawing, "disk", "backing");
}

/* ---- The tables ---- */

struct column {
	const char *title;
	unsigned width;
	enum { WORD, BYTES, PAGES, LATENCY, HIT_RATIO, PAGE_RATE, BYTE_RATE } kind;
	const char *member;
	const char *misses; /* for a ratio; without it, the rest of the row's `pages` */
};

/* On a narrow screen the last columns go first. */
static const struct table_layout {
	const char *title, *name;
	const char *group, *member;
	struct column columns[COLUMNS_MAX];
} tables[] = {
	/* clang-format off */
	[TABLE_PEERS] = { "PEER", "name", NULL, "peers", {
		{ "STATE", 7, WORD, "state", NULL },
		{ "LATENCY", 9, LATENCY, "latency_us", NULL },
		{ "SERVING", 12, PAGE_RATE, "hits", NULL },
		{ "HOLDS", 10, PAGES, "pages", NULL },
		{ "ROOM", 10, BYTES, "room_bytes", NULL },
		{ "VIA", 5, WORD, "transport", NULL } } },
	[TABLE_CLASSES] = { "CLASS", "name", NULL, "classes", {
		{ "HITS", 6, HIT_RATIO, "peer_hits", "backing" },
		{ "POOLED", 10, PAGES, "pages", NULL },
		{ "MIN", 10, BYTES, "min_bytes", NULL },
		{ "MAX", 10, BYTES, "max_bytes", NULL },
		{ "POLICY", 6, WORD, "policy", NULL } } },
	[TABLE_BORROWERS] = { "BORROWER", "name", "lender", "borrowers", {
		{ "HOLDS", 10, BYTES, "bytes", NULL },
		{ "SERVED", 10, PAGES, "hits", NULL } } },
	[TABLE_FILES] = { "BUSIEST FILES", "path", NULL, "busiest_files", {
		{ "READING", 12, BYTE_RATE, "bytes_per_second", NULL },
		{ "HITS", 6, HIT_RATIO, "peer_hits", NULL },
		{ "READ", 10, PAGES, "pages", NULL } } },
	/* clang-format on */
};

static const json_t *rows_of(const json_t *stats, const struct table_layout *table)
{
	return json_object_get(table->group ? json_object_get(stats, table->group) : stats,
			       table->member);
}

static struct figure as_rate(double bytes)
{
	struct figure rate;
	snprintf(rate.text, sizeof(rate.text), "%.29s/s", format_bytes(bytes).text);
	return rate;
}

static struct figure cell(const struct panel *panel, const struct column *column, const json_t *row,
			  const json_t *earlier)
{
	struct figure none = { "-" }, word;
	double value = field_number(row, column->member);
	double whole = column->misses ? value + field_number(row, column->misses)
				      : field_number(row, "pages");
	switch (column->kind) {
	case WORD:
		snprintf(word.text, sizeof(word.text), "%.20s",
			 field_printable(row, column->member).text);
		return word;
	case BYTES:
		return value > 0 ? format_bytes(value) : none;
	case PAGES:
		return format_pages(field_number(row, column->member));
	case LATENCY:
		return format_latency(value);
	case HIT_RATIO:
		return whole > 0 ? format_ratio(value / whole) : none;
	case PAGE_RATE:
		value -= field_number(earlier, column->member);
		return earlier ? as_rate(bytes_per_second(panel, value)) : none;
	default:
		return as_rate(value);
	}
}

/* Returns how many of its columns fit, and the width that they leave for names. */
static unsigned fit_columns(const struct table_layout *table, unsigned room, unsigned *name_columns)
{
	unsigned count = 0;
	for (; count < COLUMNS_MAX && table->columns[count].title &&
	       room >= NAME_COLUMNS_LEAST + table->columns[count].width + 2;
	     count++)
		room -= table->columns[count].width + 2;
	*name_columns = room;
	return count;
}

static enum tone tone_of(const json_t *row)
{
	if (field_is(row, "state", "down") || field_is(row, "state", "refused"))
		return TONE_BAD;
	if (field_is(row, "state", "slow") || json_is_false(json_object_get(row, "min_met")))
		return TONE_WARNING;
	return TONE_PLAIN;
}

static void draw_row(struct drawing *drawing, const struct table_layout *table, size_t index)
{
	const struct panel *panel = drawing->panel;
	const json_t *row = json_array_get(rows_of(panel->stats, table), index);
	const json_t *earlier = json_array_get(rows_of(panel->before, table), index);
	if (!json_equal(json_object_get(row, table->name), json_object_get(earlier, table->name)))
		earlier = NULL;

	unsigned width, count = fit_columns(table, drawing->line.room, &width);
	const char *mark = json_is_false(json_object_get(row, "min_met")) ? " (min unmet)" : "";
	char name[sizeof(struct printable) + 16];
	snprintf(name, sizeof(name), "%s%s", field_printable(row, table->name).text, mark);
	line_add_name(&drawing->line, name, width);
	for (const struct column *column = table->columns; count--; column++)
		line_printf(&drawing->line, "  %*s", (int)column->width,
			    cell(panel, column, row, earlier).text);
	end_line(drawing, tone_of(row));
}

static void draw_heading(struct drawing *drawing, const struct table_layout *table, size_t skipped,
			 size_t shown, size_t all)
{
	char title[96];
	if (shown < all)
		snprintf(title, sizeof(title), "%s %zu-%zu/%zu", table->title, skipped + 1,
			 skipped + shown, all);
	else
		snprintf(title, sizeof(title), "%s", table->title);
	unsigned width, count = fit_columns(table, drawing->line.room, &width);
	line_printf(&drawing->line, "%-*.*s", (int)width, (int)width, title);
	for (const struct column *column = table->columns; count--; column++)
		line_printf(&drawing->line, "  %*s", (int)column->width, column->title);
	end_line(drawing, TONE_HEADING);
}

/* Rows in trouble come first, so that a short screen hides none of them, and idle ones last. */
static unsigned rank_of(const json_t *row)
{
	return tone_of(row) != TONE_PLAIN ? 0 : 1 + field_is(row, "state", "idle");
}

static void draw_table(struct drawing *drawing, const struct table_layout *table, size_t skipped,
		       size_t shown)
{
	const json_t *rows = rows_of(drawing->panel->stats, table);
	leave_gap(drawing);
	draw_heading(drawing, table, skipped, shown, json_array_size(rows));
	size_t position = 0;
	for (unsigned rank = 0; rank <= 2; rank++)
		for (size_t i = 0; i < json_array_size(rows) && position < skipped + shown; i++)
			if (rank_of(json_array_get(rows, i)) == rank && position++ >= skipped)
				draw_row(drawing, table, i);
}

/* Deals the lines out in turn, so that no table crowds out another. */
static void share_lines(const struct drawing *drawing, size_t shown[TABLE_COUNT])
{
	const struct panel *panel = drawing->panel;
	unsigned left = drawing->left;
	for (bool dealt = true; dealt;) {
		dealt = false;
		for (enum panel_table i = 0; i < TABLE_COUNT; i++) {
			unsigned cost = shown[i] ? 1 : 2 + is_roomy(panel);
			if ((panel->focus != TABLE_COUNT && panel->focus != i) || cost > left ||
			    shown[i] == json_array_size(rows_of(panel->stats, &tables[i])))
				continue;
			shown[i]++;
			left -= cost;
			dealt = true;
		}
	}
}

void panel_draw(struct panel *panel)
{
	struct drawing drawing = { .panel = panel, .left = panel->lines ?: UINT_MAX };
	size_t shown[TABLE_COUNT] = { 0 };
	begin_line(&drawing);
	draw_figures(&drawing);
	share_lines(&drawing, shown);
	for (enum panel_table i = 0; i < TABLE_COUNT; i++) {
		size_t hidden = json_array_size(rows_of(panel->stats, &tables[i])) - shown[i];
		if (panel->focus == i)
			panel->skipped = (unsigned)min_u64(panel->skipped, hidden);
		if (shown[i] || panel->focus == i)
			draw_table(&drawing, &tables[i], panel->focus == i ? panel->skipped : 0,
				   shown[i]);
	}
}

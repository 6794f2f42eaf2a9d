/* lendfsctl top: the live view. It outlasts its daemon, and takes keys while that is silent. */
#include <locale.h>
#include <unistd.h>

#include "tools/cli/daemons.h"
#include "tools/cli/format.h"
#include "tools/view/line.h"
#include "tools/view/report.h"
#include "tools/view/screen.h"

#define OVERDUE_AFTER SECOND
#define KEYS "q quit   p peers   c classes   b borrowers   f files   a all   j/k scroll"
enum { PLAIN_COLUMNS = 100 };

struct top {
	const struct invocation *invocation;
	char socket[PATH_MAX];
	int fd; /* on which an answer is awaited, or -1 */
	uint64_t asked_at, answered_at;
	bool lost;
	json_t *stats, *before;
	struct panel panel;
	unsigned next_line;
};

static void print_line(void *self, enum tone tone, const char *text)
{
	(void)self;
	(void)tone;
	puts(text);
}

static void show_plainly(const struct invocation *invocation, const json_t *stats,
			 const json_t *before, double seconds)
{
	if (invocation->json)
		report_json(invocation, stats);
	else
		panel_draw(&(struct panel){ stats, before, seconds, PLAIN_COLUMNS,
					    .focus = TABLE_COUNT, .emit = print_line });
}

static void put_line(void *self, enum tone tone, const char *text)
{
	struct top *top = self;
	screen_put(top->next_line++, tone, text);
}

static bool is_overdue(const struct top *top)
{
	return top->fd >= 0 && clock_now() >= top->asked_at + OVERDUE_AFTER;
}

static void draw(struct top *top)
{
	unsigned lines;
	screen_begin(&top->panel.columns, &lines);
	top->panel.lines = lines > 1 ? lines - 1 : 1;
	top->panel.stats = top->stats;
	top->panel.before = top->before;
	top->next_line = 0;
	panel_draw(&top->panel);

	struct line_buffer footer = { .room = min_u64(top->panel.columns, LINE_COLUMNS_MAX) };
	bool stale = top->lost || is_overdue(top);
	if (stale)
		line_printf(
			&footer,
			"The daemon %s; these figures are %s old. Waiting for it; q quits.",
			top->lost ? "is gone" : "is silent",
			format_duration((double)(clock_now() - top->answered_at) / SECOND).text);
	else
		line_printf(&footer, KEYS);
	if (lines > 1)
		screen_put(lines - 1, stale ? TONE_BAD : TONE_PLAIN, footer.text);
	screen_show();
}

/* A daemon that has been started again has another socket. */
static void ask(struct top *top)
{
	struct error unused;
	json_t *request = json_pack("{ss}", "command", "stats");
	top->asked_at = clock_now();
	if (!top->lost || !daemons_pick(top->invocation, top->socket, &unused))
		top->fd = client_begin(top->socket, request, &unused);
	top->lost = top->fd < 0;
	json_decref(request);
}

static void take_answer(struct top *top)
{
	struct error unused;
	json_t *stats;
	top->lost = client_finish(top->fd, top->socket, &stats, &unused);
	top->fd = -1;
	if (top->lost)
		return;
	json_decref(top->before);
	top->before = top->stats;
	top->stats = stats;
	if (field_number(stats, "pid") != field_number(top->before, "pid") ||
	    field_number(stats, "start_time") != field_number(top->before, "start_time")) {
		json_decref(top->before);
		top->before = NULL;
	}
	uint64_t now = clock_now();
	top->panel.seconds = (double)(now - top->answered_at) / SECOND;
	top->answered_at = now;
}

static void take_key(struct panel *panel, int key)
{
	static const char focus_keys[] = { [TABLE_PEERS] = 'p',
					   [TABLE_CLASSES] = 'c',
					   [TABLE_BORROWERS] = 'b',
					   [TABLE_FILES] = 'f',
					   [TABLE_COUNT] = 'a' };
	for (enum panel_table table = 0; table <= TABLE_COUNT; table++) {
		if (key == focus_keys[table]) {
			panel->focus = table;
			panel->skipped = 0;
		}
	}
	if (key == 'j' || key == SCREEN_DOWN)
		panel->skipped++;
	if ((key == 'k' || key == SCREEN_UP) && panel->skipped)
		panel->skipped--;
}

static void run_screen(struct top *top)
{
	uint64_t interval = top->invocation->watch_ns ?: SECOND;
	for (int event = SCREEN_NOTHING; event != SCREEN_QUIT && event != 'q' && event != 'Q';) {
		if (event == SCREEN_READABLE)
			take_answer(top);
		take_key(&top->panel, event);
		if (top->fd < 0 && clock_now() >= top->asked_at + interval)
			ask(top);
		draw(top);
		event = screen_wait(top->fd, top->fd < 0 ? top->asked_at + interval
							 : clock_now() + OVERDUE_AFTER);
	}
}

static int run_top(const struct invocation *invocation, struct error *why)
{
	setlocale(LC_CTYPE, "");
	if (invocation->json || !isatty(STDOUT_FILENO))
		return report(invocation, report_ask_stats, show_plainly, why);

	struct top top = { .invocation = invocation, .fd = -1 };
	top.panel = (struct panel){ .focus = TABLE_COUNT, .emit = put_line, .self = &top };
	int err = daemons_pick(invocation, top.socket, why)
			  ?: report_ask_stats(top.socket, &top.stats, why);
	if (err)
		return err;
	top.asked_at = top.answered_at = clock_now();
	if (screen_open()) {
		run_screen(&top);
		screen_close();
	} else {
		err = report(invocation, report_ask_stats, show_plainly, why);
	}
	if (top.fd >= 0)
		close(top.fd);
	json_decref(top.stats);
	json_decref(top.before);
	return err;
}

const struct cli_command command_top = {
	.name = "top",
	.summary = "a live view: hits, latencies, peers, classes and busiest files",
	.watches = true,
	.run = run_top,
};

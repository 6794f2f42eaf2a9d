/* The commands that show a daemon's stats, once or again and again. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "tools/client.h"
#include "tools/commands.h"
#include "tools/view.h"

#define CLEAR_SCREEN "\033[H\033[J"

typedef void show_function(const struct invocation *invocation, const json_t *stats,
			   const json_t *before, double seconds);

/* While watching, each report is one line, for programs that read a line at a time. */
static void print_json(const struct invocation *invocation, const json_t *value)
{
	size_t layout = invocation->watch_ns ? JSON_COMPACT : JSON_INDENT(2);
	json_dumpf(value, stdout, layout | JSON_REAL_PRECISION(12) | JSON_ENSURE_ASCII);
	putchar('\n');
}

static void show_stats(const struct invocation *invocation, const json_t *stats,
		       const json_t *before, double seconds)
{
	if (invocation->json)
		print_json(invocation, stats);
	else
		view_stats(stdout, stats, before, seconds);
}

static void show_peers(const struct invocation *invocation, const json_t *stats,
		       const json_t *before, double seconds)
{
	(void)before;
	(void)seconds;
	if (!invocation->json) {
		view_peers(stdout, stats);
		return;
	}
	json_t *part = json_pack("{sO?sO?}", "node", json_object_get(stats, "node"), "peers",
				 json_object_get(stats, "peers"));
	print_json(invocation, part);
	json_decref(part);
}

static void separate_reports(const struct invocation *invocation, bool first)
{
	const char *terminal = getenv("TERM");
	if (!invocation->watch_ns || invocation->json)
		return;
	if (isatty(STDOUT_FILENO) && terminal && strcmp(terminal, "dumb") != 0)
		fputs(CLEAR_SCREEN, stdout);
	else if (!first)
		putchar('\n');
}

static int report(const struct invocation *invocation, show_function *show, struct error *why)
{
	json_t *stats = NULL, *before = NULL;
	uint64_t then = 0;
	char socket[PATH_MAX];
	int err = invocation_socket(invocation, socket, why);
	while (!err && !(err = client_ask(socket, "stats", &stats, why))) {
		uint64_t now = clock_now();
		separate_reports(invocation, !before);
		show(invocation, stats, before, (double)(now - then) / (double)SECOND);
		json_decref(before);
		before = stats;
		then = now;
		if (!invocation->watch_ns || fflush(stdout))
			break;
		struct timespec next = clock_timespec(now + invocation->watch_ns);
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
	}
	json_decref(before);
	return err;
}

static int run_stats(const struct invocation *invocation, struct error *why)
{
	return report(invocation, show_stats, why);
}

static int run_peers(const struct invocation *invocation, struct error *why)
{
	return report(invocation, show_peers, why);
}

const struct command command_stats = {
	.name = "stats",
	.summary = "hit ratio, what is pooled and lent, and why",
	.watches = true,
	.run = run_stats,
};

const struct command command_peers = {
	.name = "peers",
	.summary = "each peer's state, transport, latency and pages",
	.watches = true,
	.run = run_peers,
};

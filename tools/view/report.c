#include "tools/view/report.h"

#include <stdlib.h>
#include <unistd.h>

#include "common/control/exposition.h"
#include "tools/cli/daemons.h"
#include "tools/view/view.h"

#define CLEAR_SCREEN "\033[H\033[J"
#define QUERY_TIMEOUT (15 * SECOND) /* well beyond the daemon's own */

void report_json(const struct invocation *invocation, const json_t *value)
{
	size_t layout = invocation->watch_ns ? JSON_COMPACT : JSON_INDENT(2);
	json_dumpf(value, stdout, layout | JSON_REAL_PRECISION(12) | JSON_ENSURE_ASCII);
	putchar('\n');
}

static void show_stats(const struct invocation *invocation, const json_t *stats,
		       const json_t *before, double seconds)
{
	if (invocation->json)
		report_json(invocation, stats);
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
	report_json(invocation, part);
	json_decref(part);
}

static void show_cluster(const struct invocation *invocation, const json_t *cluster,
			 const json_t *before, double seconds)
{
	(void)before;
	(void)seconds;
	if (invocation->json)
		report_json(invocation, cluster);
	else
		view_cluster(stdout, cluster);
}

int report_ask_stats(const char *socket, json_t **result, struct error *why)
{
	return client_ask(socket, "stats", result, why);
}

int report_await_peers(const char *socket, json_t *request, json_t **result, struct error *why)
{
	int err = client_await(socket, request, QUERY_TIMEOUT, result, why);
	if (err == -ETIME)
		error_write(why,
			    "the daemon at %s did not finish asking its peers.\n"
			    "It may be stuck: lendfsctl peers shows its links.",
			    socket);
	return err;
}

static int ask_cluster(const char *socket, json_t **result, struct error *why)
{
	return report_await_peers(socket, json_pack("{ss}", "command", "cluster"), result, why);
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

int report(const struct invocation *invocation, ask_function *ask, show_function *show,
	   struct error *why)
{
	json_t *stats = NULL, *before = NULL;
	uint64_t then = 0;
	char socket[PATH_MAX];
	int err = daemons_pick(invocation, socket, why);
	while (!err && !(err = ask(socket, &stats, why))) {
		uint64_t now = clock_now();
		separate_reports(invocation, !before);
		show(invocation, stats, before, (double)(now - then) / (double)SECOND);
		json_decref(before);
		before = stats;
		then = now;
		if (!invocation->watch_ns || fflush(stdout))
			break;
		clock_sleep(less(now + invocation->watch_ns, clock_now()));
	}
	json_decref(before);
	return err;
}

static int run_stats(const struct invocation *invocation, struct error *why)
{
	if (invocation_option(invocation, "cluster"))
		return report(invocation, ask_cluster, show_cluster, why);
	return report(invocation, report_ask_stats, show_stats, why);
}

static int run_peers(const struct invocation *invocation, struct error *why)
{
	return report(invocation, report_ask_stats, show_peers, why);
}

static int run_metrics(const struct invocation *invocation, struct error *why)
{
	if (invocation->json)
		return error_set(why, WRONG_USAGE,
				 "metrics prints Prometheus's format.\n"
				 "lendfsctl stats --json gives the same figures as JSON.");
	if (invocation_option(invocation, "describe")) {
		exposition_describe(stdout);
		return 0;
	}
	char socket[PATH_MAX];
	json_t *stats;
	int err = daemons_pick(invocation, socket, why) ?: report_ask_stats(socket, &stats, why);
	if (err)
		return err;
	json_t *daemons = json_pack("[o]", stats);
	if (!daemons)
		return error_set(why, -ENOMEM, "out of memory.");
	exposition_write(stdout, daemons);
	json_decref(daemons);
	return 0;
}

const struct cli_command command_metrics = {
	.name = "metrics",
	.summary = "the stats in Prometheus's text format",
	.options = { { "describe", NULL, "list every counter and metric; needs no daemon" } },
	.run = run_metrics,
};

const struct cli_command command_stats = {
	.name = "stats",
	.summary = "hit ratio, what is pooled and lent, and why",
	.watches = true,
	.options = { { "cluster", NULL, "one row for each node of the cluster" } },
	.run = run_stats,
};

const struct cli_command command_peers = {
	.name = "peers",
	.summary = "each peer's state, transport, latency and pages",
	.watches = true,
	.run = run_peers,
};

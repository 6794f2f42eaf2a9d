/* tools/view/report.h: asks a daemon for a report and shows it, once or, with --watch, again and
 * again. The commands stats, peers and metrics are here; top and mrc use it too. */
#pragma once

#include <jansson.h>

#include "tools/cli/commands.h"

typedef int ask_function(const char *socket, json_t **result, struct error *why);

/* `before` is the report from `seconds` earlier, or NULL. */
typedef void show_function(const struct invocation *invocation, const json_t *result,
			   const json_t *before, double seconds);

int report(const struct invocation *invocation, ask_function *ask, show_function *show,
	   struct error *why);

int report_ask_stats(const char *socket, json_t **result, struct error *why);

/* While watching, each report is one line, for programs that read a line at a time. */
void report_json(const struct invocation *invocation, const json_t *value);

/* As client_await, for a command that has the daemon ask its peers. */
int report_await_peers(const char *socket, json_t *request, json_t **result, struct error *why);

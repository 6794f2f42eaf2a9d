/* The command that prints a daemon's metrics, for a collector of text files or a look by hand. */
#include "common/control/exposition.h"
#include "tools/cli/client.h"
#include "tools/cli/commands.h"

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
	int err = invocation_socket(invocation, socket, why);
	if (!err)
		err = client_ask(socket, "stats", &stats, why);
	if (err)
		return err;
	json_t *daemons = json_pack("[o]", stats);
	if (!daemons)
		return error_set(why, -ENOMEM, "out of memory.");
	exposition_write(stdout, daemons);
	json_decref(daemons);
	return 0;
}

const struct command command_metrics = {
	.name = "metrics",
	.summary = "the stats in Prometheus's text format",
	.options = { { "describe", NULL, "list every counter and metric; needs no daemon" } },
	.run = run_metrics,
};

/* The lendfs program. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/cluster/identity.h"
#include "common/system/failure.h"
#include "common/system/version.h"
#include "node/arguments.h"
#include "node/lend/lender_channel.h"
#include "node/main_loop.h"
#include "node/system/daemonize.h"
#include "node/system/sd_notify.h"

#define PROGRAM "lendfs"

/* `ready_fd` is -1 in the foreground. */
static int run_daemon(const struct plan *plan, const struct settings *settings, int ready_fd)
{
	static struct daemon daemon;
	struct error why;
	process_prepare();
	int signal_fd = process_catch_signals();
	if (signal_fd < 0) {
		error_write(&why, "cannot catch signals: %s.\nCheck the limit on descriptors.",
			    strerror(-signal_fd));
		return complain(PROGRAM, &why, EXIT_FAILURE);
	}
	int err = daemon_start(&daemon, plan, settings, &why);
	if (!err && ready_fd >= 0)
		process_announce(ready_fd);
	if (!err) {
		sd_notify_send("READY=1");
		serve_until_ended(&daemon, signal_fd);
		sd_notify_send("STOPPING=1");
	}
	daemon_stop(&daemon);
	close(signal_fd);
	return err ? complain(PROGRAM, &why, EXIT_FAILURE) : EXIT_SUCCESS;
}

static int launch(const struct plan *plan, const struct settings *settings)
{
	struct error why;
	if (!plan->mountpoint && settings->listen.mode != LISTEN_AT) {
		error_write(&why,
			    "--lend-only has no address to listen on: this node is %s.\n"
			    "List it under [peers], or give it -o listen=ADDRESS[:PORT].",
			    settings->name);
		return complain(PROGRAM, &why, EXIT_USAGE);
	}
	if (!plan->background)
		return run_daemon(plan, settings, -1);
	int ready_fd = process_background(&why);
	return ready_fd < 0 ? complain(PROGRAM, &why, EXIT_FAILURE)
			    : run_daemon(plan, settings, ready_fd);
}

/* The daemon leaves its working directory. Links stay unresolved, since an update may swap one. */
static const char *anchor(const char *path, char out[2 * PATH_MAX])
{
	char directory[PATH_MAX];
	if (path[0] == '/' || !getcwd(directory, sizeof(directory)))
		return *path ? path : NULL;
	snprintf(out, 2 * (size_t)PATH_MAX, "%s/%s", directory, path);
	return *path ? out : NULL;
}

static int run_with_config(const struct arguments *arguments, struct config *config)
{
	struct error why;
	int err = config_load(config, arguments->config_file[0] ? arguments->config_file : NULL,
			      &why);
	if (err)
		return complain(err == -EINVAL ? NULL : PROGRAM, &why, EXIT_USAGE);

	struct machine machine;
	struct settings settings;
	struct plan plan = { config, &arguments->overrides,
			     .mount_options = arguments->mount_options };
	char config_file[2 * PATH_MAX];
	plan.background = !arguments->foreground;
	plan.config_file = anchor(arguments->config_file, config_file);
	if (arguments->mountpoint[0]) {
		plan.source = arguments->source;
		plan.mountpoint = arguments->mountpoint;
	}
	machine_describe(&machine);
	err = identity_settle(config, &arguments->overrides, &machine, plan.mountpoint, &settings,
			      &why);
	if (arguments->errand != ERRAND_CHECK)
		return err ? complain(PROGRAM, &why, EXIT_USAGE) : launch(&plan, &settings);

	/* The file is sound even so: each of several daemons on one machine is told its name. */
	if (err)
		complain(PROGRAM ": warning", &why, EXIT_SUCCESS);
	settings_print(&settings, stdout);
	config_print_peers(config, stdout);
	config_class_print(&config->classes, stdout);
	return complain_if_output_lost(PROGRAM);
}

static int run(const struct arguments *arguments)
{
	if (arguments->errand == ERRAND_HELP) {
		arguments_print_help(stdout);
		return complain_if_output_lost(PROGRAM);
	}
	if (arguments->errand == ERRAND_VERSION) {
		puts(PROGRAM " " LENDFS_VERSION);
		return complain_if_output_lost(PROGRAM);
	}
	struct config config = { 0 };
	int status = run_with_config(arguments, &config);
	config_free(&config);
	return status;
}

int main(int count, char **words)
{
	struct arguments arguments;
	struct error why;
	process_init(count, words);
	if (count == 1 && !strcmp(words[0], LENDER_TITLE))
		return lender_main();
	int status = arguments_parse(&arguments, count, words, &why)
			     ? complain(PROGRAM, &why, EXIT_USAGE)
			     : run(&arguments);
	config_free(&arguments.overrides);
	return status;
}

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
static int run_daemon(const struct daemon_options *options, const struct settings *settings,
		      int ready_fd)
{
	static struct daemon daemon;
	struct error why;
	daemonize_prepare();
	int signal_fd = daemonize_catch_signals();
	if (signal_fd < 0) {
		error_write(&why, "cannot catch signals: %s.\nCheck the limit on descriptors.",
			    strerror(-signal_fd));
		return failure_print(PROGRAM, &why, EXIT_FAILURE);
	}
	int err = daemon_start(&daemon, options, settings, &why);
	if (!err && ready_fd >= 0)
		daemonize_ready(ready_fd);
	if (!err) {
		sd_notify_send("READY=1");
		main_loop_run(&daemon, signal_fd);
		sd_notify_send("STOPPING=1");
	}
	daemon_stop(&daemon);
	close(signal_fd);
	return err ? failure_print(PROGRAM, &why, EXIT_FAILURE) : EXIT_SUCCESS;
}

static int launch(const struct daemon_options *options, const struct settings *settings)
{
	struct error why;
	if (!options->mountpoint && settings->listen.mode != LISTEN_AT) {
		error_write(&why,
			    "--lend-only has no address to listen on: this node is %s.\n"
			    "List it under [peers], or give it -o listen=ADDRESS[:PORT].",
			    settings->name);
		return failure_print(PROGRAM, &why, EXIT_USAGE);
	}
	if (!options->background)
		return run_daemon(options, settings, -1);
	int ready_fd = daemonize_fork(&why);
	return ready_fd < 0 ? failure_print(PROGRAM, &why, EXIT_FAILURE)
			    : run_daemon(options, settings, ready_fd);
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
		return failure_print(err == -EINVAL ? NULL : PROGRAM, &why, EXIT_USAGE);

	struct identity_machine machine;
	struct settings settings;
	struct daemon_options options = { config, &arguments->overrides,
					  .mount_options = arguments->mount_options };
	char config_file[2 * PATH_MAX];
	options.background = !arguments->foreground;
	options.config_file = anchor(arguments->config_file, config_file);
	if (arguments->mountpoint[0]) {
		options.source = arguments->source;
		options.mountpoint = arguments->mountpoint;
	}
	identity_describe_machine(&machine);
	err = identity_resolve(config, &arguments->overrides, &machine, options.mountpoint,
			       &settings, &why);
	if (arguments->mode != MODE_CHECK)
		return err ? failure_print(PROGRAM, &why, EXIT_USAGE) : launch(&options, &settings);

	/* The file is sound even so: each of several daemons on one machine is told its name. */
	if (err)
		failure_print(PROGRAM ": warning", &why, EXIT_SUCCESS);
	settings_print(&settings, stdout);
	config_print_peers(config, stdout);
	config_class_print(&config->classes, stdout);
	return failure_if_output_lost(PROGRAM);
}

static int run(const struct arguments *arguments)
{
	if (arguments->mode == MODE_HELP) {
		arguments_print_help(stdout);
		return failure_if_output_lost(PROGRAM);
	}
	if (arguments->mode == MODE_VERSION) {
		puts(PROGRAM " " LENDFS_VERSION);
		return failure_if_output_lost(PROGRAM);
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
	daemonize_init(count, words);
	if (count == 1 && !strcmp(words[0], LENDER_TITLE))
		return lender_main();
	int status = arguments_parse(&arguments, count, words, &why)
			     ? failure_print(PROGRAM, &why, EXIT_USAGE)
			     : run(&arguments);
	config_free(&arguments.overrides);
	return status;
}

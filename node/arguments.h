/* node/arguments.h: the lendfs command line, as people and mount(8) write it. */
#pragma once

#include "common/config/config.h"

enum run_mode { MODE_MOUNT, MODE_LEND, MODE_CHECK, MODE_HELP, MODE_VERSION };

struct arguments {
	enum run_mode mode;
	bool foreground;
	char config_file[PATH_MAX];		     /* empty for the default */
	char source[PATH_MAX], mountpoint[PATH_MAX]; /* resolved; empty if none was given */
	char mount_options[1024];		     /* those that are for the kernel */
	struct config overrides;		     /* the caller frees it, after a failure too */
};

int arguments_parse(struct arguments *arguments, int count, char **words, struct error *why);
void arguments_print_help(FILE *out);

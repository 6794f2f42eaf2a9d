/* node/arguments.h: the lendfs command line, as people and mount(8) write it. */
#pragma once

#include "common/config/config.h"

enum errand { ERRAND_MOUNT, ERRAND_LEND, ERRAND_CHECK, ERRAND_HELP, ERRAND_VERSION };

struct arguments {
	enum errand errand;
	bool foreground;
	char config_file[PATH_MAX];		     /* empty for the default */
	char source[PATH_MAX], mountpoint[PATH_MAX]; /* resolved; empty if none was given */
	char mount_options[1024];		     /* those that are for the kernel */
	struct config overrides;		     /* the caller frees it, after a failure too */
};

int arguments_parse(struct arguments *arguments, int count, char **words, struct error *why);
void arguments_print_help(FILE *out);

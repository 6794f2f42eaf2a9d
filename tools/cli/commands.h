/* tools/cli/commands.h: the commands of lendfsctl. Each is declared once, beside its code, for the
 * parser and for --help, and has a row in main.c's table. */
#pragma once

#include <errno.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/error.h"

enum { COMMAND_OPTIONS_MAX = 12 };

/* What a command returns to exit with the status for wrong usage. */
#define WRONG_USAGE (-EBADRQC)

struct cli_option {
	const char *name;
	const char *value; /* as --help shows it; NULL if it takes none */
	const char *help;
};

struct invocation {
	const struct cli_command *command;
	const char *socket, *mount; /* one at most */
	const char *config;
	bool json;
	uint64_t watch_ns; /* the time between reports; 0 for a single one */
	const char *values[COMMAND_OPTIONS_MAX];
	const char **operands;
	unsigned operand_count;
};

struct cli_command {
	const char *name, *summary;
	const char *operands; /* as --help shows them; NULL for one PATH that picks the daemon */
	bool watches;	      /* it takes --watch */
	bool configured;      /* it takes --config */
	bool socketless;      /* it has no use for -s or --mount */
	struct cli_option options[COMMAND_OPTIONS_MAX];
	int (*run)(const struct invocation *invocation, struct error *why);
};

/* The value of one of the command's own options: NULL if it was not given, "" if it takes none. */
const char *invocation_option(const struct invocation *invocation, const char *name);

/* When the command's --timeout runs out; NEVER if it has none. */
int invocation_deadline(const struct invocation *invocation, uint64_t *deadline, struct error *why);

/* An option's whole number from 1 to `most`. *out stays as it is if the option was not given. */
int option_number(const struct invocation *invocation, const char *name, unsigned most,
		  unsigned *out, struct error *why);

extern const struct cli_command command_init, command_doctor, command_measure;
extern const struct cli_command command_stats, command_peers, command_top, command_mrc,
	command_metrics;
extern const struct cli_command command_warm, command_evict, command_where;
extern const struct cli_command command_reload, command_drain, command_resume;

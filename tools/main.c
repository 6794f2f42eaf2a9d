/* The lendfsctl program. */
#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "common/config/config.h"
#include "common/system/failure.h"
#include "common/system/version.h"
#include "tools/cli/commands.h"

#define PROGRAM "lendfsctl"
#define SEE_HELP "\nlendfsctl --help shows the usage."

enum { OWN_OPTION = 256 }; /* getopt's code for a command's first option */

static const struct cli_command *const commands[] = {
	&command_init,	&command_doctor, &command_measure, &command_stats,  &command_peers,
	&command_top,	&command_mrc,	 &command_metrics, &command_warm,   &command_evict,
	&command_where, &command_reload, &command_drain,   &command_resume,
};

static const struct option common_options[] = {
	{ "socket", required_argument, NULL, 's' }, { "mount", required_argument, NULL, 'm' },
	{ "json", no_argument, NULL, 'j' },	    { "watch", optional_argument, NULL, 'w' },
	{ "help", no_argument, NULL, 'h' },	    { "version", no_argument, NULL, 'V' },
	{ "config", required_argument, NULL, 'c' },
};

struct command_line {
	bool help, version;
	struct option options[COUNT_OF(common_options) + COMMAND_OPTIONS_MAX + 1];
	struct invocation invocation;
};

static void print_command_help(const struct cli_command *command)
{
	printf("Usage: lendfsctl %s [OPTIONS] %s\n  %s\n\nOptions:\n", command->name,
	       command->operands ?: "[PATH]", command->summary);
	for (size_t i = 0; i < COMMAND_OPTIONS_MAX && command->options[i].name; i++) {
		const struct cli_option *option = &command->options[i];
		char words[64];
		snprintf(words, sizeof(words), "--%s %s", option->name, option->value ?: "");
		printf("  %-21s %s\n", words, option->help);
	}
	if (command->configured)
		puts("  -c, --config FILE     the config file; " DEFAULT_CONFIG_FILE " by default");
	if (command->watches)
		puts("  -w, --watch [SECONDS] report again every second, or every SECONDS");
}

static void print_help(const struct cli_command *command)
{
	if (command) {
		print_command_help(command);
	} else {
		puts("Usage: lendfsctl [OPTIONS] COMMAND [PATH...]\n\nCommands:");
		for (size_t i = 0; i < COUNT_OF(commands); i++)
			printf("  %-10s %s\n", commands[i]->name, commands[i]->summary);
		puts("\nOptions (lendfsctl COMMAND --help adds the command's own):");
	}
	bool picks = !command || !command->socketless;
	if (picks)
		puts("  -s, --socket SOCKET   the daemon's control socket\n"
		     "  -m, --mount DIR       the daemon that serves DIR; a PATH does the same");
	puts("  -j, --json            print JSON\n"
	     "  -h, --help            show this text\n"
	     "  -V, --version         show the version");
	if (picks)
		puts("\nWith one daemon running, neither -s nor --mount is needed.");
}

static int find_command(const char *name, const struct cli_command **out, struct error *why)
{
	struct suggestion meant = { .typed = name };
	for (size_t i = 0; i < COUNT_OF(commands); i++) {
		*out = commands[i];
		if (!strcmp(name, commands[i]->name))
			return 0;
		suggestion_offer(&meant, commands[i]->name);
	}
	if (meant.best)
		return error_set(why, -EINVAL, "unknown command \"%.80s\"; did you mean \"%s\"?",
				 name, meant.best);
	return error_set(why, -EINVAL, "there is no command \"%.80s\"." SEE_HELP, name);
}

static int parse_interval(const char *text, uint64_t *out, struct error *why)
{
	char *end;
	double seconds = strtod(text, &end);
	if ((*end && strcmp(end, "s") != 0) || !(seconds >= 0.01 && seconds <= 86400))
		return error_set(
			why, -EINVAL,
			"--watch cannot wait for \"%.80s\".\nGive it 0.01 to 86400 seconds.", text);
	*out = (uint64_t)(seconds * (double)SECOND);
	return 0;
}

/* getopt takes an optional value only as --watch=2, but people write --watch 2. */
static const char *interval_word(int count, char **words)
{
	if (optarg)
		return optarg;
	const char *next = optind < count ? words[optind] : "";
	const char *digits = next + (next[0] == '-');
	digits += digits[0] == '.';
	return *digits >= '0' && *digits <= '9' ? words[optind++] : "1";
}

static int take_command(struct command_line *line, const char *word, struct error *why)
{
	int err = find_command(word, &line->invocation.command, why);
	const struct cli_option *own = line->invocation.command->options;
	for (int i = 0; !err && i < COMMAND_OPTIONS_MAX && own[i].name; i++)
		line->options[COUNT_OF(common_options) + i] =
			(struct option){ own[i].name,
					 own[i].value ? required_argument : no_argument, NULL,
					 OWN_OPTION + i };
	return err;
}

static int take_operand(struct command_line *line, const char *word, struct error *why)
{
	struct invocation *invocation = &line->invocation;
	if (!invocation->command)
		return take_command(line, word, why);
	if (invocation->command->operands)
		invocation->operands[invocation->operand_count++] = word;
	else if (invocation->mount)
		return error_set(why, -EINVAL, "give one path or --mount, not several." SEE_HELP);
	else
		invocation->mount = word;
	return 0;
}

static int take_option(struct command_line *line, int option, int count, char **words,
		       struct error *why)
{
	if (option >= OWN_OPTION) {
		line->invocation.values[option - OWN_OPTION] = optarg ?: "";
		return 0;
	}
	switch (option) {
	case 1:
		return take_operand(line, optarg, why);
	case 's':
		line->invocation.socket = optarg;
		return 0;
	case 'm':
		line->invocation.mount = optarg;
		return 0;
	case 'c':
		line->invocation.config = optarg;
		return 0;
	case 'j':
		line->invocation.json = true;
		return 0;
	case 'w':
		return parse_interval(interval_word(count, words), &line->invocation.watch_ns, why);
	case 'h':
		line->help = true;
		return 0;
	case 'V':
		line->version = true;
		return 0;
	case ':':
		return error_set(why, -EINVAL, "%.80s needs a value." SEE_HELP, words[optind - 1]);
	default:
		if (optopt && strncmp(words[optind - 1], "--", 2) != 0)
			return error_set(why, -EINVAL, "unknown option -%c." SEE_HELP, optopt);
		return error_set(why, -EINVAL, "unknown option %.80s." SEE_HELP, words[optind - 1]);
	}
}

static int parse(struct command_line *line, int count, char **words, struct error *why)
{
	const struct invocation *invocation = &line->invocation;
	memcpy(line->options, common_options, sizeof(common_options));
	int option, err = 0;
	while (!err &&
	       (option = getopt_long(count, words, "-:s:m:c:jw::hV", line->options, NULL)) >= 0)
		err = take_option(line, option, count, words, why);
	while (!err && optind < count)
		err = take_operand(line, words[optind++], why);
	if (err || line->help || line->version)
		return err;
	if (!invocation->command)
		return error_set(why, -EINVAL,
				 "no command was given; try lendfsctl stats." SEE_HELP);
	if (invocation->watch_ns && !invocation->command->watches)
		return error_set(why, -EINVAL, "%s takes no --watch." SEE_HELP,
				 invocation->command->name);
	if (invocation->config && !invocation->command->configured)
		return error_set(why, -EINVAL, "%s takes no --config." SEE_HELP,
				 invocation->command->name);
	if (invocation->mount && invocation->socket)
		return error_set(why, -EINVAL,
				 "pick the daemon by -s or by a path, not both." SEE_HELP);
	return 0;
}

static int run(struct command_line *line, int count, char **words)
{
	struct error why;
	int err = 0;
	if (parse(line, count, words, &why))
		return failure_print(PROGRAM, &why, EXIT_USAGE);
	if (line->help)
		print_help(line->invocation.command);
	else if (line->version)
		puts(PROGRAM " " LENDFS_VERSION);
	else
		err = line->invocation.command->run(&line->invocation, &why);
	if (err)
		return failure_print(PROGRAM, &why, err == WRONG_USAGE ? EXIT_USAGE : EXIT_FAILURE);
	return failure_if_output_lost(PROGRAM);
}

int main(int count, char **words)
{
	struct command_line line = { .invocation.operands = calloc(count + 1, sizeof(char *)) };
	if (!line.invocation.operands) {
		perror(PROGRAM);
		return EXIT_FAILURE;
	}
	int status = run(&line, count, words);
	free(line.invocation.operands);
	return status;
}

/* The lendfsctl program. */
#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "node/complain.h"
#include "node/value.h"
#include "node/version.h"
#include "tools/client.h"
#include "tools/commands.h"

#define PROGRAM "lendfsctl"
#define SEE_HELP "\nlendfsctl --help shows the usage."

static const struct command {
	const char *name, *summary;
	int (*run)(const struct invocation *invocation, struct error *why);
} commands[] = {
	{ "stats", "hit ratio, what is pooled and lent, and why", command_stats },
	{ "peers", "each peer's state, transport, latency and pages", command_peers },
};

struct command_line {
	bool help, version;
	const struct command *command;
	const char *path; /* picks a daemon by its mount */
	struct invocation invocation;
};

static void print_help(void)
{
	puts("Usage: lendfsctl [OPTIONS] COMMAND [PATH]\n\nCommands:");
	for (size_t i = 0; i < COUNT_OF(commands); i++)
		printf("  %-21s %s\n", commands[i].name, commands[i].summary);
	puts("\nOptions:\n"
	     "  -s, --socket SOCKET   the daemon's control socket\n"
	     "  -m, --mount DIR       the daemon that serves DIR; a PATH does the same\n"
	     "  -j, --json            print JSON, with every counter\n"
	     "  -w, --watch [SECONDS] report again every second, or every SECONDS\n"
	     "  -h, --help            show this text\n"
	     "  -V, --version         show the version\n"
	     "\nWith one daemon running, neither -s nor --mount is needed.");
}

static int find_command(const char *name, const struct command **out, struct error *why)
{
	struct suggestion meant = { .typed = name };
	for (size_t i = 0; i < COUNT_OF(commands); i++) {
		*out = &commands[i];
		if (!strcmp(name, commands[i].name))
			return 0;
		suggestion_offer(&meant, commands[i].name);
	}
	if (meant.best)
		return error_set(why, -EINVAL, "unknown command \"%.80s\"; did you mean \"%s\"?",
				 name, meant.best);
	return error_set(why, -EINVAL, "this version has no command \"%.80s\"." SEE_HELP, name);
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

static int take_operand(struct command_line *line, const char *word, struct error *why)
{
	if (!line->command)
		return find_command(word, &line->command, why);
	if (line->path)
		return error_set(why, -EINVAL, "give one path or --mount, not several." SEE_HELP);
	line->path = word;
	return 0;
}

static int take_option(struct command_line *line, int option, int count, char **words,
		       struct error *why)
{
	switch (option) {
	case 1:
		return take_operand(line, optarg, why);
	case 's':
		line->invocation.socket = optarg;
		return 0;
	case 'm':
		line->path = optarg;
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
	static const struct option options[] = {
		{ "socket", required_argument, NULL, 's' },
		{ "mount", required_argument, NULL, 'm' },
		{ "json", no_argument, NULL, 'j' },
		{ "watch", optional_argument, NULL, 'w' },
		{ "help", no_argument, NULL, 'h' },
		{ "version", no_argument, NULL, 'V' },
		{ 0 },
	};
	int option, err = 0;
	while (!err && (option = getopt_long(count, words, "-:s:m:jw::hV", options, NULL)) >= 0)
		err = take_option(line, option, count, words, why);
	while (!err && optind < count)
		err = take_operand(line, words[optind++], why);
	if (err || line->help || line->version)
		return err;
	if (!line->command)
		return error_set(why, -EINVAL,
				 "no command was given; try lendfsctl stats." SEE_HELP);
	if (line->path && line->invocation.socket)
		return error_set(why, -EINVAL,
				 "pick the daemon by -s or by a path, not both." SEE_HELP);
	return 0;
}

static int run(const struct command_line *line, struct error *why)
{
	char socket[PATH_MAX];
	struct invocation invocation = line->invocation;
	if (!invocation.socket) {
		int err = client_discover(line->path, socket, why);
		if (err)
			return err;
		invocation.socket = socket;
	}
	return line->command->run(&invocation, why);
}

int main(int count, char **words)
{
	struct command_line line = { 0 };
	struct error why;
	if (parse(&line, count, words, &why))
		return complain(PROGRAM, &why, EXIT_USAGE);
	if (line.help)
		print_help();
	else if (line.version)
		puts(PROGRAM " " LENDFS_VERSION);
	else if (run(&line, &why))
		return complain(PROGRAM, &why, EXIT_FAILURE);
	return complain_if_output_lost(PROGRAM);
}

/* lendfsctl mrc: the miss-ratio curve of a mount, or of a trace. */
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "cache/mrc/lru_stack.h"
#include "common/config/value.h"
#include "common/control/curve_message.h"
#include "tools/cli/daemons.h"
#include "tools/cli/progress.h"
#include "tools/mrc/curve_plot.h"
#include "tools/mrc/curve_view.h"
#include "tools/mrc/trace.h"
#include "tools/view/report.h"

enum { PIPE_WIDTH = 80, EXACT_BYTES_PER_PAGE = 48 };

struct mrc_options {
	const char *trace, *class, *action, *svg;
	bool exact, hex, csv, cluster;
	uint64_t *sizes;
	unsigned size_count;
};

/* ---- The command line ---- */

static int parse_pages(const char *word, uint64_t *out, struct error *why)
{
	*out = strtoull(word, NULL, 10);
	if (*out <= CURVE_PAGES_MAX)
		return 0;
	return error_set(why, WRONG_USAGE, "--at %.40s is more pages than 1024T holds.", word);
}

/* A trace's sizes are pages, unless they have a unit. */
static int parse_size(const char *word, bool in_pages, uint64_t *out, struct error *why)
{
	const char *unit = word + strspn(word, "0123456789");
	if (in_pages && unit != word && !*unit)
		return parse_pages(word, out, why);
	struct amount amount;
	bool ambiguous = in_pages && !strpbrk(unit, "BbMmGgTt"); /* 8K may mean 8,000 pages */
	if (ambiguous || amount_parse(word, &amount, why) || amount.millionths)
		return error_set(why, WRONG_USAGE, "--at cannot take \"%.40s\".\n%s", word,
				 in_pages ? "Give numbers of pages, or sizes, as in 500,2000,1G."
					  : "Give sizes with their units, as in 256M,1G.");
	*out = amount.bytes / PAGE_BYTES;
	return 0;
}

static int parse_sizes(struct mrc_options *options, const char *list, struct error *why)
{
	char *words = strdup(list), *rest = words;
	options->sizes = calloc(strlen(list) + 1, sizeof(*options->sizes));
	int err = words && options->sizes ? 0 : error_set(why, -ENOMEM, "out of memory.");
	while (!err && rest)
		err = parse_size(word_trim(strsep(&rest, ",")), options->trace,
				 &options->sizes[options->size_count++], why);
	free(words);
	if (!err && !options->trace && options->size_count > CURVE_REQUEST_SIZES_MAX)
		return error_set(why, WRONG_USAGE, "--at takes %d sizes at most.",
				 CURVE_REQUEST_SIZES_MAX);
	return err;
}

static const char *conflict_in(const struct mrc_options *options,
			       const struct invocation *invocation)
{
	bool svg_out = options->svg && !strcmp(options->svg, "-");
	if (options->csv + invocation->json + svg_out > 1)
		return "only one of --json, --csv and --svg - can have the output.";
	if (options->trace && (options->class || options->action))
		return "a trace has no classes, and nothing to start, stop or reset.";
	if (options->trace && invocation->mount)
		return "--trace takes one file, and no mount.";
	if (options->cluster && (options->trace || options->exact ||
				 (options->action && strcmp(options->action, "reset") != 0)))
		return "--cluster is for the live curve, not a trace or an exact profile.";
	if (options->hex && !options->trace)
		return "--hex is for --trace.";
	if (options->action &&
	    (options->csv || options->svg || invocation_option(invocation, "at")))
		return "--start, --stop and --reset show no curve.";
	return NULL;
}

static int parse_options(struct mrc_options *options, const struct invocation *invocation,
			 struct error *why)
{
	static const char *const actions[] = { "start", "stop", "reset" };
	*options = (struct mrc_options){ .trace = invocation_option(invocation, "trace"),
					 .class = invocation_option(invocation, "class"),
					 .svg = invocation_option(invocation, "svg"),
					 .exact = invocation_option(invocation, "exact"),
					 .cluster = invocation_option(invocation, "cluster"),
					 .hex = invocation_option(invocation, "hex"),
					 .csv = invocation_option(invocation, "csv") };
	for (size_t i = 0; i < COUNT_OF(actions); i++) {
		if (!invocation_option(invocation, actions[i]))
			continue;
		if (options->action)
			return error_set(why, WRONG_USAGE,
					 "give one of --start, --stop and --reset.");
		options->action = actions[i];
	}
	const char *conflict = conflict_in(options, invocation);
	if (conflict)
		return error_set(why, WRONG_USAGE, "%s\nlendfsctl mrc --help shows the usage.",
				 conflict);
	const char *list = invocation_option(invocation, "at");
	return list ? parse_sizes(options, list, why) : 0;
}

/* ---- Getting the curve ---- */

/* An exact curve may take half of the machine's RAM. */
static uint32_t exact_pages_max(void)
{
	uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
	return (uint32_t)min_u64(memory / 2 / EXACT_BYTES_PER_PAGE, LRU_STACK_ROOM_MAX);
}

static int from_trace(const struct mrc_options *options, json_t **message, struct error *why)
{
	bool piped = !strcmp(options->trace, "-");
	const char *name = piped ? "standard input" : options->trace;
	FILE *file = piped ? stdin : fopen(name, "re");
	if (!file)
		return error_set(
			why, -errno,
			"cannot open %s: %s.\nGive a trace's path, or - for standard input.", name,
			strerror(errno));
	struct reuse *reuse =
		options->exact ? reuse_create_exact(exact_pages_max()) : reuse_create_sampled();
	int err = reuse ? trace_read(file, name, options->hex, reuse, why) : 0;
	if (reuse && !err)
		*message = curve_message_lru(
			reuse, &(struct curve_request){ .sizes = options->sizes,
							.size_count = options->size_count });
	if (!err && json_object_set_new(*message, "trace", json_text(name)))
		err = error_set(why, -ENOMEM, "out of memory.");
	reuse_destroy(reuse);
	if (!piped)
		fclose(file);
	return err;
}

static int from_daemon(const struct mrc_options *options, const struct invocation *invocation,
		       json_t **message, struct error *why)
{
	char socket[PATH_MAX];
	int err = daemons_pick(invocation, socket, why);
	if (err)
		return err;
	json_t *sizes = json_array();
	for (unsigned i = 0; i < options->size_count; i++)
		field_append(&sizes, json_integer((json_int_t)options->sizes[i]));
	json_t *request =
		json_pack("{sssosbsbss*so*}", "command", "mrc", "at", sizes, "exact",
			  options->exact, "cluster", options->cluster, "action", options->action,
			  "class", options->class ? json_text(options->class) : NULL);
	return report_await_peers(socket, request, message, why);
}

/* ---- Showing it ---- */

static int write_svg(const char *path, const json_t *message, struct error *why)
{
	struct plot plot;
	plot_init(&plot, message);
	if (!strcmp(path, "-")) {
		plot_svg(stdout, &plot);
		return 0;
	}
	FILE *out = fopen(path, "we");
	if (out) {
		plot_svg(out, &plot);
		bool failed = ferror(out);
		if (!fclose(out) && !failed)
			return 0;
	}
	return error_set(why, -EIO, "cannot write %s: %s.\nGive --svg another path.", path,
			 strerror(errno));
}

static void show_text(const json_t *message)
{
	struct winsize window = { 0 };
	const char *terminal = getenv("TERM"), *refusal = getenv("NO_COLOR");
	bool is_terminal = !ioctl(STDOUT_FILENO, TIOCGWINSZ, &window);
	view_curve(stdout, message, window.ws_col ?: PIPE_WIDTH,
		   is_terminal && terminal && strcmp(terminal, "dumb") != 0 &&
			   !(refusal && *refusal));
}

static void show_action(const struct mrc_options *options, const json_t *message)
{
	const char *state = field_string(message, "profile") ?: "none";
	if (!strcmp(options->action, "reset") && !options->exact)
		puts("The live curve starts afresh.");
	else if (!strcmp(state, "running"))
		puts("The exact profile is running; mrc --exact shows it, and mrc --stop ends it.");
	else if (!strcmp(state, "none"))
		puts("There is no exact profile; mrc --start begins one.");
	else
		puts("The exact profile has stopped; mrc --exact shows it, and with --reset frees it.");
}

static int show(const struct mrc_options *options, const struct invocation *invocation,
		json_t *message, struct error *why)
{
	int err = options->svg ? write_svg(options->svg, message, why) : 0;
	if (err || (options->svg && !strcmp(options->svg, "-")))
		return err;
	json_t *points = json_object_get(message, options->sizes ? "curve" : "shape");
	if (invocation->json) {
		json_object_set(message, "curve", points);
		json_object_del(message, "shape");
		report_json(invocation, message);
	} else if (options->csv) {
		view_curve_csv(stdout, points);
	} else if (options->action) {
		show_action(options, message);
	} else {
		show_text(message);
	}
	return 0;
}

static int run_mrc(const struct invocation *invocation, struct error *why)
{
	struct mrc_options options;
	json_t *message = NULL;
	int err = parse_options(&options, invocation, why);
	if (!err)
		err = options.trace ? from_trace(&options, &message, why)
				    : from_daemon(&options, invocation, &message, why);
	if (!err)
		err = show(&options, invocation, message, why);
	json_decref(message);
	free(options.sizes);
	return err;
}

const struct cli_command command_mrc = {
	.name = "mrc",
	.summary = "miss ratio against pool size: what more or less RAM would give",
	.options = {
		{ "at", "SIZE,...", "the sizes to report; for a trace, in pages" },
		{ "class", "NAME", "one class of files rather than the whole mount" },
		{ "cluster", NULL, "one curve for the mount's volume, from all of its nodes" },
		{ "trace", "FILE", "the LRU curve of a trace, a page a line; - is stdin" },
		{ "hex", NULL, "the trace is hexadecimal without 0x" },
		{ "exact", NULL, "follow every page of the trace, or show the profile" },
		{ "start", NULL, "begin an exact profile of the reads, or go on with it" },
		{ "stop", NULL, "stop the exact profile" },
		{ "reset", NULL, "forget the live curve; with --exact, the profile" },
		{ "csv", NULL, "print CSV" },
		{ "svg", "FILE", "also write a plot; - prints it instead" },
	},
	.run = run_mrc,
};

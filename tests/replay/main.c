/* replay: compares replacement policies on recorded and synthetic reads. */
#include <err.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "tests/replay/replay.h"

static const char *const policy_names[POLICY_COUNT] = { "auto",	  "lru",  "mru",
							"random", "keep", "s3fifo" };

static _Noreturn void usage(void)
{
	fputs("usage: replay [-p POOL] [-l LOCAL] [-b BATCH] [-x] [-s SEED] [-q]\n"
	      "              [-f POLICY [-a PAGES]] WORKLOAD...\n"
	      "Prints, for each workload, a line of JSON with each policy's hits in percent.\n"
	      "  -p  pages in the pool (2000)\n"
	      "  -l  pages of local LRU cache in front of it (0)\n"
	      "  -b  offers that are sent together (1)\n"
	      "  -x  exclusive: offer what leaves the local cache, and take back what hits\n"
	      "  -q  quick: only auto and lru\n"
	      "  -f  instead, print that policy's miss ratio at the pool, and its forecast\n"
	      "  -a  the same for a pool of this size, on the workload made for -p\n"
	      "A WORKLOAD with a slash is a file of big-endian 32-bit page numbers. Any other is\n"
	      "steps joined by +, each on new pages, of which the last is scored:\n",
	      stderr);
	workload_print_names();
	exit(2);
}

static uint32_t number(const char *text, uint32_t least)
{
	char *end;
	unsigned long value = strtoul(text, &end, 10);
	if (end == text || *end || value < least || value > 1U << 24)
		errx(2, "'%s' is not a number from %u to %u", text, least, 1U << 24);
	return (uint32_t)value;
}

static struct workload workload_named(const char *name, const struct setting *setting)
{
	struct workload workload = { 0 };
	if (strchr(name, '/')) {
		if (!workload_load(&workload, name))
			err(1, "cannot read %s", name);
	} else if (!workload_make(&workload, name, setting->pool, setting->seed)) {
		usage();
	}
	return workload;
}

static void check_forecast(const char *name, struct setting setting, const char *policy_name,
			   uint32_t pages)
{
	static const enum replace_policy shipped[] = { [POLICY_AUTO] = REPLACE_AUTO,
						       [POLICY_LRU] = REPLACE_LRU,
						       [POLICY_MRU] = REPLACE_MRU,
						       [POLICY_RANDOM] = REPLACE_RANDOM };
	enum policy policy = 0;
	while (strcmp(policy_name, policy_names[policy]) != 0)
		if (++policy == COUNT_OF(shipped))
			usage();
	struct mrc_online *forecast = mrc_online_create(shipped[policy], 0);
	if (!forecast)
		errx(1, "out of memory");
	struct workload workload = workload_named(name, &setting);
	setting.pool = pages ?: setting.pool;
	struct replay_score score = replay(&workload, &setting, policy, forecast);
	struct curve curve;
	mrc_online_curve(forecast, 0, &curve);
	printf("{\"miss_ratio\": %.4f, \"forecast\": %.4f}\n", score.miss_ratio,
	       curve_at(&curve, setting.pool));
	mrc_online_destroy(forecast);
	workload_free(&workload);
}

static void compare(const char *name, const struct setting *setting, bool quick)
{
	struct workload workload = workload_named(name, setting);
	for (enum policy policy = 0; policy < (quick ? POLICY_MRU : POLICY_COUNT); policy++)
		printf("%s\"%s\": %.2f", policy ? ", " : "{", policy_names[policy],
		       replay(&workload, setting, policy, NULL).hits);
	if (!quick)
		printf(", \"optimum\": %.2f", replay_optimum(&workload, setting));
	puts("}");
	workload_free(&workload);
}

int main(int argc, char **argv)
{
	struct setting setting = { .pool = 2000, .batch = 1, .seed = 1 };
	bool quick = false;
	const char *forecast_policy = NULL;
	uint32_t forecast_pages = 0;
	for (int option; (option = getopt(argc, argv, "p:l:b:s:xqf:a:")) != -1;) {
		if (option == 'p')
			setting.pool = number(optarg, 8);
		else if (option == 'l')
			setting.local = number(optarg, 0);
		else if (option == 'b')
			setting.batch = number(optarg, 1);
		else if (option == 's')
			setting.seed = number(optarg, 0);
		else if (option == 'x')
			setting.exclusive = true;
		else if (option == 'q')
			quick = true;
		else if (option == 'f')
			forecast_policy = optarg;
		else if (option == 'a')
			forecast_pages = number(optarg, 8);
		else
			usage();
	}
	if (optind == argc)
		usage();
	for (int i = optind; i < argc; i++) {
		if (forecast_policy)
			check_forecast(argv[i], setting, forecast_policy, forecast_pages);
		else
			compare(argv[i], &setting, quick);
	}
	return 0;
}

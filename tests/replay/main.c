/* replay: compares replacement policies on recorded and synthetic reads. */
#include <err.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/replay/replay.h"

static const char *const policy_names[POLICY_COUNT] = { "auto",	  "lru",  "mru",
							"random", "keep", "s3fifo" };

static _Noreturn void usage(void)
{
	fputs("usage: replay [-p POOL] [-l LOCAL] [-b BATCH] [-x] [-s SEED] [-q] WORKLOAD...\n"
	      "Prints, for each workload, a line of JSON with each policy's hits in percent.\n"
	      "  -p  pages in the pool (2000)\n"
	      "  -l  pages of local LRU cache in front of it (0)\n"
	      "  -b  offers that are sent together (1)\n"
	      "  -x  exclusive: offer what leaves the local cache, and take back what hits\n"
	      "  -q  quick: only auto and lru\n"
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

static void compare(const char *name, const struct setting *setting, bool quick)
{
	struct workload workload = { 0 };
	if (strchr(name, '/')) {
		if (!workload_load(&workload, name))
			err(1, "cannot read %s", name);
	} else if (!workload_make(&workload, name, setting->pool, setting->seed)) {
		usage();
	}
	for (enum policy policy = 0; policy < (quick ? POLICY_MRU : POLICY_COUNT); policy++)
		printf("%s\"%s\": %.2f", policy ? ", " : "{", policy_names[policy],
		       replay(&workload, setting, policy));
	if (!quick)
		printf(", \"optimum\": %.2f", replay_optimum(&workload, setting));
	puts("}");
	workload_free(&workload);
}

int main(int argc, char **argv)
{
	struct setting setting = { .pool = 2000, .batch = 1, .seed = 1 };
	bool quick = false;
	for (int option; (option = getopt(argc, argv, "p:l:b:s:xq")) != -1;) {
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
		else
			usage();
	}
	if (optind == argc)
		usage();
	for (int i = optind; i < argc; i++)
		compare(argv[i], &setting, quick);
	return 0;
}
